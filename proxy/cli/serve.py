"""`mongoreason serve`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from proxy.authoring.open_upstream import open_upstream
from proxy.base.logs import configure_logging
from proxy.base.settings import Address, Settings, load_settings
from proxy.terminal.options import ConfigOption, RulesOption, StateDirOption, UpstreamOption, option

log = logging.getLogger(__name__)

_REASONING, _NETWORK, _LIMITS, _WATCHING = "Reasoning", "Network", "Limits", "Logs and metrics"


def serve(
    context: typer.Context,
    rules: RulesOption = None,
    upstream: UpstreamOption = None,
    listen: Annotated[
        str | None, option("--listen", "HOST:PORT", "Where clients connect.", default=Settings.listen)
    ] = None,
    state_dir: StateDirOption = None,
    config: ConfigOption = None,
    always: Annotated[
        list[str] | None,
        option("--always", "NAMESPACE", "Reason on these collections without a flag, such as 'shop.*'.", _REASONING),
    ] = None,
    reason_writes: Annotated[
        list[str] | None,
        option("--reason-writes", "NAMESPACE", "Let updates and deletes there select by -> rules too.", _REASONING),
    ] = None,
    show_inferred: Annotated[
        list[str] | None,
        option("--show-inferred", "NAMESPACE", "Return documents there with their inferred keys.", _REASONING),
    ] = None,
    as_version: Annotated[
        str | None, option("--as", "N", "The schema version that clients see.", _REASONING, "the newest")
    ] = None,
    store: Annotated[
        str | None, option("--store", "N", "Every write leaves the form of this schema version.", _REASONING)
    ] = None,
    summary: Annotated[
        str | None, option("--summary", "KIND", "depth, label, path or prefix.", _REASONING, Settings.summary)
    ] = None,
    partition: Annotated[
        list[str] | None,
        option(
            "--partition",
            "NAMESPACE=SPEC",
            r"SPEC is field:KEY, shape\[:DEPTH], range\[:N] or collections:GLOB. May be repeated.",
            _REASONING,
            "chosen by the proxy",
        ),
    ] = None,
    sole_writer: Annotated[
        bool | None,
        typer.Option(
            "--sole-writer",
            help="Promise that every write goes through this proxy, so that it can prune without change streams.",
            rich_help_panel=_REASONING,
            show_default=False,
        ),
    ] = None,
    ontology: Annotated[
        list[str] | None,
        option("--ontology", "DATABASE=FILE", "Linear rules in DLGP, for conjunctive queries.", _REASONING),
    ] = None,
    plan: Annotated[
        str | None, option("--plan", "PLAN", "auto, direct or fanout: changes speed only.", _REASONING, Settings.plan)
    ] = None,
    advertise: Annotated[
        str | None, option("--advertise", "HOST:PORT", "The address that clients dial, if a port is mapped.", _NETWORK)
    ] = None,
    member_ports: Annotated[
        str | None,
        option(
            "--member-ports", "FIRST-LAST", "One port leads to each member of a replica set.", _NETWORK, "free ones"
        ),
    ] = None,
    workers: Annotated[
        str | None, option("--workers", "N", "Processes behind the port. Each has these limits.", _LIMITS, "1")
    ] = None,
    tls_cert: Annotated[
        Path | None, option("--tls-cert", "FILE", "Require TLS of clients, with this PEM certificate.", _NETWORK)
    ] = None,
    tls_key: Annotated[
        Path | None, option("--tls-key", "FILE", "The certificate's key, if it is in a file of its own.", _NETWORK)
    ] = None,
    tls_ca: Annotated[
        Path | None, option("--tls-ca", "FILE", "Require a client certificate signed by this authority.", _NETWORK)
    ] = None,
    max_connections: Annotated[
        str | None, option("--max-connections", "N", "Client connections.", _LIMITS, Settings.max_connections)
    ] = None,
    max_message_bytes: Annotated[
        str | None, option("--max-message-bytes", "SIZE", "One request, once inflated.", _LIMITS, "48MB")
    ] = None,
    max_cursors: Annotated[
        str | None, option("--max-cursors", "N", "Cursors kept by the proxy.", _LIMITS, Settings.max_cursors)
    ] = None,
    max_buffered_bytes: Annotated[
        str | None, option("--max-buffered-bytes", "SIZE", "Results held by all those cursors.", _LIMITS, "256MiB")
    ] = None,
    cursor_timeout: Annotated[
        str | None,
        option("--cursor-timeout", "SECONDS", "Close such a cursor once idle.", _LIMITS, Settings.cursor_timeout),
    ] = None,
    join_memory: Annotated[
        str | None, option("--join-memory", "SIZE", "A conjunctive query spills to disk past this.", _LIMITS, "1GiB")
    ] = None,
    drain_timeout: Annotated[
        str | None,
        option("--drain-timeout", "SECONDS", "Wait for requests on shutdown.", _LIMITS, Settings.drain_timeout),
    ] = None,
    metrics: Annotated[
        str | None, option("--metrics", "HOST:PORT", "Serve /metrics, /health and /live over HTTP.", _WATCHING)
    ] = None,
    slow_ms: Annotated[
        str | None, option("--slow-ms", "MS", "Log reasoning queries slower than this.", _WATCHING, Settings.slow_ms)
    ] = None,
    log_level: Annotated[
        str | None, option("--log-level", "LEVEL", "debug, info, warning or error.", _WATCHING, Settings.log_level)
    ] = None,
    log_format: Annotated[
        str | None, option("--log-format", "FORMAT", "text or json.", _WATCHING, "text on a terminal, else json")
    ] = None,
) -> None:
    """Run the proxy.

    Connect any driver to it, and flag a query with the comment "reasoning". All else is relayed to MongoDB untouched.

    SIGHUP reads the rules again. SIGTERM and Ctrl-C let requests in progress finish.
    """
    # Imported here, so that other commands and --help start quickly.
    from proxy.authoring.checking.recursion import scan_warning
    from proxy.commands.dispatcher import Dispatcher
    from proxy.metadata.rule_snapshot import read_rules
    from proxy.server import lifecycle
    from proxy.workers.supervisor import Supervisor
    from proxy.workers.worker import new_handler
    from rewriting import Rules

    def warn_of_scans(rules: Rules) -> None:
        if warning := scan_warning(rules):
            log.warning("some rules need a summary", extra={"advice": warning})

    flags = {"as" if name == "as_version" else name: value for name, value in context.params.items()}
    settings = load_settings(**flags)
    configure_logging(settings.log_level, settings.log_format)
    if settings.upstream is None and not settings.listen.is_loopback:
        log.warning("the embedded mongod asks for no login, and other machines can reach it through the proxy")
    with open_upstream(settings) as opened:

        def handler() -> Dispatcher:
            made = new_handler(opened)
            warn_of_scans(made.rules)
            return made

        if opened.workers == 1:
            lifecycle.run_server(opened, handler, announce)
        else:
            warn_of_scans(read_rules(opened))
            lifecycle.run_loop(opened, lifecycle.serve(opened, lambda: Supervisor(opened), announce))


def announce(address: Address) -> None:
    print(f"listening on {address}", flush=True)
