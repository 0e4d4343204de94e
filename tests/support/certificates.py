"""A throwaway certificate authority, made with the openssl command."""

import subprocess
from pathlib import Path


class Certificates:
    """`ca`, and PEM files with their keys: `server` for localhost and 127.0.0.1, and `client`."""

    CLIENT_SUBJECT = "CN=client,O=clients"

    def __init__(self, folder: Path):
        self._folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        self.ca = folder / "ca.crt"
        self._request("ca", "/CN=test authority", "-addext", "keyUsage=critical,keyCertSign")
        self.server = self._issue("server", "/O=servers/CN=localhost")
        self.client = self._issue("client", "/O=clients/CN=client")

    def _request(self, name, subject, *options):
        command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        command += ["-days", "2", "-subj", subject, "-keyout", f"{name}.key", "-out", f"{name}.crt", *options]
        subprocess.run(command, cwd=self._folder, check=True, capture_output=True)

    def _issue(self, name, subject):
        extensions = ["-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
        self._request(name, subject, "-CA", "ca.crt", "-CAkey", "ca.key", *extensions)
        pem = self._folder / f"{name}.pem"
        pem.write_text(pem.with_suffix(".crt").read_text() + pem.with_suffix(".key").read_text())
        return pem
