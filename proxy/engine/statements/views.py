"""Which of a statement's views are read under the rules of their collections, and what the client needs for that."""

from dataclasses import replace

import bson

from proxy.base.errors import Code, CommandError
from proxy.engine.binding import Binding
from proxy.engine.statements.statement import Statement
from proxy.metadata.catalog import CollectionCatalog
from proxy.mongo import access
from proxy.mongo.operation import fields_of
from rewriting.query.pipelines import joined_names


def inherits_rules(binding: Binding, database: str, name: str) -> bool:
    """Whether a name is a view that reads a collection with rules. One with further rules is read under its own."""
    view, rules = binding.names.get(name), binding.inferring
    if view is None or not view.view or not rules.rules:
        return False

    def rules_of(collection: str) -> set[object]:
        return set(rules.for_collection(f"{database}.{collection}").program.rules)

    joins_rules = any(rules_of(each) or inherits_rules(binding, database, each) for each in joined_names(view.view))
    return bool(rules_of(view.name) or joins_rules) and rules_of(view.name) >= rules_of(name)


def with_joined_views(statement: Statement) -> Statement:
    """Binds the views in `$lookup`, `$graphLookup` and `$unionWith` that inherit rules, and their collections."""
    binding, database = statement.binding, statement.operation.database
    views = {name: binding.names[name] for name in _joined(statement) if inherits_rules(binding, database, name)}
    if not views:
        return statement
    collections = {view.name: replace(view, view=(), collation=None) for view in views.values()}
    binding = replace(binding, names={**collections, **binding.names}, inheriting=frozenset(views))
    encoded = statement.encoded + bson.encode({name: view.view for name, view in views.items()})
    return type(statement)(statement.operation, statement.command, binding, encoded).standing_for(statement)


async def admit_behind_views(expanded: Statement, catalog: CollectionCatalog) -> None:
    """What is inferred could tell of keys that a view hides, so the client must be allowed to read what it reads."""
    for name in expanded.binding.names:
        await access.admit(expanded.operation, name, catalog.members)


def have_own_rules(expanded: Statement) -> bool:
    """Whether rules also cover the name of each expanded view, so that its own documents can be read under those."""
    binding, original = expanded.binding, expanded.original
    names = [*binding.inheriting, *([original.collection] if expanded.collection != original.collection else ())]
    return all(binding.inferring.for_collection(f"{original.operation.database}.{name}").inferable for name in names)


async def check_joined_views(statement: Statement) -> None:
    """MongoDB is not shown a view that is replaced by its definition, so it is asked whether the collations agree."""
    names, original = statement.binding.names, statement.original
    if statement.binding.inheriting or any(names[name].view and names[name].moves for name in _joined(statement)):
        await access.require_read(statement.operation, named_by(statement), fields_of(original.command, "collation"))


def _joined(statement: Statement) -> list[str]:
    """The names that its stages join, and those that these join in turn if they are views."""
    found, pending = set[str](), list(joined_names(statement.command.get("pipeline")))
    while pending:
        if (name := pending.pop()) not in found and name in statement.binding.names:
            found.add(name)
            pending += joined_names(statement.binding.names[name].view)
    return sorted(found)


def named_by(statement: Statement) -> list[str]:
    """The collections and views that the client's command reads by name."""
    original = statement.original
    own = [original.collection] if isinstance(original.collection, str) else []
    return list(dict.fromkeys([*own, *joined_names(original.command.get("pipeline"))]))


async def raise_for_hidden_collection(statement: Statement) -> None:
    """After `Unauthorized`: says so if the client may read a view, and was refused the collection behind it."""
    operation, binding = statement.operation, statement.binding
    for name in named_by(statement):
        if (view := binding.names.get(name)) is None or not view.view:
            continue
        await access.require_read(operation, [name])
        if view.moves or inherits_rules(binding, operation.database, name):
            try:
                await access.require_read(operation, [view.name, *joined_names(view.view)])
            except CommandError as error:
                if error.code != Code.Unauthorized:
                    raise
                raise Code.Unauthorized.error(
                    f"not authorized: the view {operation.database}.{name} is read under the rules and moves of its "
                    "collection, and for this command that needs `find` on the collection too"
                ) from None
