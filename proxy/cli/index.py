"""`mongoreason index`."""

from typing import Annotated

import typer

from proxy.authoring.indexing.proposals import create, propose
from proxy.authoring.stored import name_of, open_data
from proxy.base.settings import load_settings
from proxy.indexes.upkeep import UpkeepPlan
from proxy.metadata.rule_snapshot import read_rules
from proxy.terminal.arguments import NamespaceArgument
from proxy.terminal.options import ConfigOption, JsonOption, RulesOption, StateDirOption, UpstreamOption, option
from proxy.terminal.output import counted, heading, print_json, say, say_value


def index(
    namespace: NamespaceArgument,
    apply: Annotated[bool, typer.Option("--apply", help="Create the indexes. Without it, nothing changes.")] = False,
    rules: RulesOption = None,
    partition: Annotated[
        list[str] | None, option("--partition", "NAMESPACE=SPEC", "As given to serve.", default="by shape")
    ] = None,
    upstream: UpstreamOption = None,
    state_dir: StateDirOption = None,
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Propose the fewest indexes that would serve a collection's inferable keys and partitions.

    Under moves, the application's indexes are mirrored onto the old places of their keys, and a unique index on an old
    key is replaced by one that admits current documents.

    Every document is read. A running proxy starts to use new indexes by itself.

    Example: mongoreason index shop.orders --rules shop.rules --apply
    """
    settings = load_settings(config, upstream=upstream, state_dir=state_dir, rules=rules, partition=partition)
    name = name_of(namespace, settings)
    in_force = read_rules(settings)
    with open_data(settings) as data:
        proposals = propose(data, name, in_force)
        if apply:
            create(data, name, proposals)
    _report(namespace, proposals, apply, as_json)


def _report(namespace: str, proposals: dict[str, UpkeepPlan], applied: bool, as_json: bool) -> None:
    listed = [(member, each) for member, plan in proposals.items() for each in plan.advice]
    dropped = [(member, name) for member, plan in proposals.items() for name in plan.replaced]
    if as_json:
        indexes = [{"collection": member, "index": each.index, "reason": each.reason} for member, each in listed]
        drops = [{"collection": member, "name": name} for member, name in dropped]
        print_json({"namespace": namespace, "applied": applied, "indexes": indexes, "dropped": drops})
        return
    if not (listed or dropped):
        say((namespace, "bold"), ": no further index would help")
        return
    say((namespace, "bold"), f": {'created' if applied else 'proposing'} {counted(len(listed), 'index', 'indexes')}")
    for member, each in listed:
        heading(member, each.reason)
        say_value(each.index)
    for member, name in dropped:
        heading(member, f"{'dropped' if applied else 'will drop'} {name}, once its replacement is built")
    if not applied:
        say()
        say(("Nothing was changed. Add --apply to create them.", "dim"))
