"""The paths to which rules or moves add something, for `paths --rules`."""

from proxy.authoring.census import Census, Path, Tally
from proxy.authoring.selection import DocumentSelection


def ruled_keys(selection: DocumentSelection) -> set[str]:
    """The keys in the heads of rules, and those that moves name."""
    paths = (path for move in selection.moves.moves for path in (*move.paths, *(path for path, _ in move.head)))
    moved = (key for path in paths for key in path if isinstance(key, str))
    return {*selection.rewriter.inferable, *moved}


def inferred_paths(selection: DocumentSelection, stored: Tally) -> list[tuple[Path, Tally]]:
    """The paths that end in a ruled key and hold more under the rules than `stored` does, with all that they hold."""
    keys = ruled_keys(selection)
    census = Census(keys.__contains__, like=stored)
    with selection.proxy() as proxy:
        for documents in selection.reasoned(proxy, stored.count, keys):
            census.add(documents)
            census.count_documents(documents)
    found = []
    for path, tally in census.root.walk():
        before = stored.at(path) or Tally()
        if path[-1] in keys and (tally.documents > before.documents or tally.by_kind - before.by_kind):
            # Every inferred key is shown as an array, which says nothing about the data.
            tally.in_array = tally.in_array and tally.count > tally.documents
            found.append((path, tally))
    return found
