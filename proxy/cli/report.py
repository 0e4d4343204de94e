"""`mongoreason report`."""

from pathlib import Path
from typing import Annotated

from proxy.authoring.reporting.figures import gather
from proxy.authoring.reporting.page import render
from proxy.authoring.selection import DocumentSelection
from proxy.authoring.stored import name_of, open_data
from proxy.base.settings import load_settings
from proxy.metadata.rule_snapshot import read_rules
from proxy.terminal.arguments import FilterOption, NamespaceArgument, PartitionOption, SampleOption
from proxy.terminal.files import output_to
from proxy.terminal.options import ConfigOption, RulesOption, StateDirOption, UpstreamOption, option
from proxy.terminal.output import say, warn_if_no_rules
from proxy.terminal.read_shell import read_filter


def report(
    namespace: NamespaceArgument,
    output: Annotated[Path, option("--output", "FILE", "The page to write, such as report.html.")],
    filter: FilterOption = None,
    sample: SampleOption = None,
    rules: RulesOption = None,
    partition: PartitionOption = None,
    upstream: UpstreamOption = None,
    state_dir: StateDirOption = None,
    config: ConfigOption = None,
) -> None:
    """Draw a collection as one HTML page: its paths, what each rule or move does, its partitions and missing indexes.

    The page shows stored values, so share it only with those who may read the collection.

    Example: mongoreason report shop.orders --rules shop.rules --output orders.html
    """
    settings = load_settings(config, rules=rules, partition=partition, upstream=upstream, state_dir=state_dir)
    name, conditions, in_force = name_of(namespace, settings), read_filter(filter or "{}"), read_rules(settings)
    with open_data(settings) as data, output_to(output) as write:
        data.require(name)
        selection = DocumentSelection(data, name, in_force, conditions, sample)
        if settings.rules:
            warn_if_no_rules(in_force, selection.governing)
        figures = gather(selection)
        write(render(figures))
    say(f"wrote {output}, on {selection.describe(figures.stored.documents)}", error=True)
