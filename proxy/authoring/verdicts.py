"""Whether one document matches a filter and why, as the proxy would answer."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from proxy.base.errors import Code, CommandError, UserError
from proxy.base.settings import Settings
from proxy.terminal.write_shell import one_line
from summaries.scanning.survey import Name

if TYPE_CHECKING:
    from proxy.authoring.in_process import LocalProxy


async def verdict_on(settings: Settings, name: Name, filter: Mapping[str, Any], ids: list[Any]) -> dict[str, Any]:
    """The reply of `why` for the first of the `ids` that a document has. `settings` come from `open_upstream`."""
    # Imported here, so that other commands and --help start quickly.
    from proxy.authoring.in_process import local_proxy

    async with local_proxy(settings, name) as proxy:
        for id in ids:
            command = {"mongoreason": "why", "collection": name.collection, "filter": filter, "id": id}
            try:
                reply = await proxy.command(name.database, command)
            except CommandError as error:
                if error.code == Code.NoMatchingDocument:
                    continue
                raise
            conditions = [
                each if each["holds"] else each | await _known_values(proxy, name, id, each["condition"])
                for each in reply["conditions"]
            ]
            moves = {"moves": reply["moves"]} if "moves" in reply else {}
            return {"namespace": str(name), "id": id, "matches": reply["matches"], **moves, "conditions": conditions}
    raise UserError(f"{name} has no document with _id {' or '.join(dict.fromkeys(map(one_line, ids)))}")


async def _known_values(proxy: "LocalProxy", name: Name, id: object, condition: Mapping[str, Any]) -> dict[str, Any]:
    """What the document has under the condition's key, if the condition has one key and its values can be listed."""
    key = next(iter(condition))
    if not key.startswith("$"):
        with suppress(CommandError):
            command = {"distinct": name.collection, "key": key, "query": {"_id": {"$eq": id}}, "comment": "reasoning"}
            return {"values": (await proxy.command(name.database, command))["values"]}
    return {}
