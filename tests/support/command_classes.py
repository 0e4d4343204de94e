"""Holds the proxy's table of commands against the list that a server reports."""

from proxy.commands.relayed import RELAYED
from proxy.commands.table import REFUSED, TRANSLATED


def assert_all_classed(client):
    """Servers send each other the commands that start with `_`. Those are refused as a class, like unknown ones."""
    names = [name for name in client.admin.command("listCommands")["commands"] if not name.startswith("_")]
    assert "find" in names
    assert sorted(set(names) - {*RELAYED, *TRANSLATED, *REFUSED}) == []
