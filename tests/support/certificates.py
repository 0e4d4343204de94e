"""A throwaway certificate authority."""

from pathlib import Path

import trustme


class Certificates:
    """`ca`, and PEM files with their keys: `server` for localhost and 127.0.0.1, and `client`.

    Beside each PEM file are its two halves, as `.crt` and `.key`.
    """

    CLIENT_SUBJECT = "CN=client,OU=tests,O=clients"

    def __init__(self, folder: Path):
        self._folder, self._authority = folder, trustme.CA()
        folder.mkdir(parents=True, exist_ok=True)
        self.ca = folder / "ca.crt"
        self._authority.cert_pem.write_to_path(self.ca)
        self.server = self._issue("server", "servers", "localhost")
        self.client = self._issue("client", "clients", "client")

    def _issue(self, name, organization, common_name):
        subject = {"common_name": common_name, "organization_name": organization, "organization_unit_name": "tests"}
        issued = self._authority.issue_cert("localhost", "127.0.0.1", **subject)
        pem = self._folder / f"{name}.pem"
        issued.cert_chain_pems[0].write_to_path(pem.with_suffix(".crt"))
        issued.private_key_pem.write_to_path(pem.with_suffix(".key"))
        issued.private_key_and_cert_chain_pem.write_to_path(pem)
        return pem
