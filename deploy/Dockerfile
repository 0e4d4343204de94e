# From the top of the repository: docker build -f deploy/Dockerfile -t mongoreason .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY proxy proxy
COPY summaries summaries
COPY rewriting rewriting
RUN python -m venv /opt/mongoreason && /opt/mongoreason/bin/pip install --no-cache-dir ".[joins]"

FROM python:3.11-slim
COPY --from=build /opt/mongoreason /opt/mongoreason
RUN useradd --uid 10001 --home-dir /var/lib/mongoreason --create-home mongoreason
USER 10001
# The image holds no mongod: set MONGOREASON_UPSTREAM.
ENV PATH=/opt/mongoreason/bin:$PATH
ENV MONGOREASON_LISTEN=0.0.0.0:27018
ENV MONGOREASON_METRICS=0.0.0.0:9216
ENV MONGOREASON_STATE_DIR=/var/lib/mongoreason
VOLUME /var/lib/mongoreason
EXPOSE 27018 9216
HEALTHCHECK --interval=10s --start-period=30s CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1:9216', timeout=5); c.request('GET', '/health'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["mongoreason"]
CMD ["serve"]
