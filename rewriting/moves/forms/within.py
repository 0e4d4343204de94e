"""`within`: the walk from the top of a document to the subdocuments, or the elements, that a move applies to."""

from collections.abc import Callable
from dataclasses import replace

from rewriting.language.move_syntax import Move, is_wildcard
from rewriting.logic import kinds
from rewriting.moves.effects import variables_in
from rewriting.moves.expressions import Expression, at, bound, either, flattened, of_kind, with_key
from rewriting.moves.forms import each, wildcards

Nodes = tuple[str, ...]
"""The document and the subdocuments on the way down, each as a variable or a field path."""


def rebuilt(move: Move, nodes: Nodes, change: Callable[[Nodes], Expression]) -> Expression:
    """The last node with `change` made wherever the move applies. For a removal, `change` tells what matches."""
    depth, node = len(nodes) - 1, nodes[-1]
    if depth == len(move.within):
        return change(nodes)
    key, name = move.within[depth], f"node{len(move.within) - depth}"
    inner = rebuilt(move, (*nodes, f"$${name}"), change)

    def changed(value: Expression) -> Expression:
        if _is_at_elements(move, depth):
            return (each.filtered if move.removes else each.rebuilt)(value, name, inner)
        # A subdocument goes through as an array of one, so that the change is written once.
        member = either(of_kind(f"$${name}", kinds.OBJECT), inner, f"$${name}")
        mapped = {"$map": {"input": either({"$isArray": [value]}, value, [value]), "as": name, "in": member}}
        return bound({"mapped": mapped}, either({"$isArray": [value]}, "$$mapped", {"$first": "$$mapped"}))

    if is_wildcard(key):
        return wildcards.rebuilt(node, key, depth, changed)
    value = at(node, (key,))
    return either(of_kind(value, kinds.OBJECT | kinds.ARRAY), with_key(node, key, changed(value)), node)


def gathered(move: Move, nodes: Nodes, ask: Callable[[Nodes], Expression]) -> Expression:
    """An array of what `ask` gives wherever the move applies."""
    depth, node = len(nodes) - 1, nodes[-1]
    if depth == len(move.within):
        return [ask(nodes)]
    key, name = move.within[depth], f"node{len(move.within) - depth}"
    values = wildcards.values(node, key, depth) if is_wildcard(key) else [at(node, (key,))]
    if _is_at_elements(move, depth):
        children = flattened({"$map": {"input": values, "in": each.wrappers("$$this")}})
    else:
        children = {"$filter": {"input": flattened(values), "cond": of_kind("$$this", kinds.OBJECT)}}
    below = (*nodes, f"$${name}")
    if depth + 1 == len(move.within):
        return {"$map": {"input": children, "as": name, "in": ask(below)}}
    return flattened({"$map": {"input": children, "as": name, "in": gathered(move, below, ask)}})


def _is_at_elements(move: Move, depth: int) -> bool:
    return move.each and depth + 1 == len(move.within)


def seen_from(move: Move, depth: int) -> Move | None:
    """The move as a subdocument at this depth sees it, less the conditions above. None if that cannot be written."""
    above = {variable for variable, binding in move.bindings.items() if binding.condition.depth < depth}
    rest = move.within[depth:]
    if any(above.intersection(variables_in(term)) for _, term in move.head) or any(map(is_wildcard, rest[:1])):
        return None
    if not rest and each.replaces_elements(move):
        return None
    when = tuple(replace(one, depth=one.depth - depth) for one in move.when if one.depth >= depth)
    return replace(move, within=rest, when=when, each=move.each and bool(rest))
