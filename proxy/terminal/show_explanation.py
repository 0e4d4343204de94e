"""An explanation, for a person to read."""

from collections.abc import Mapping, Sequence
from typing import Any, Final

from proxy.terminal.output import Part, counted, flattened, heading, say, table, value_lines
from proxy.terminal.write_shell import one_line

_MOST_LINES: Final = 30
_MOST_FILTERS: Final = 3
_SCANS: Final = (
    "The rules apply at every depth. Where there is no summary, as on a standalone server or in a transaction, this "
    "query scans the collection, whatever its indexes. `within $$ROOT:` before the rules cures that."
)
_PLANS: Final = {
    "plain": "It names no inferable key, so it goes to MongoDB as written.",
    "moves": "It is asked of the current form, and sent as a filter on the stored keys.",
    "nothing": "No document can match, so none is read.",
    "direct": "It stands for {queries}, sent as one command.",
    "fanout": "It stands for {queries}, sent as {commands} in parallel.",
}


def show_explanation(report: Mapping[str, Any], *, full: bool) -> None:
    most = None if full else _MOST_LINES
    queries = counted(int(report["treeQueries"]), "rewriting")
    say((f"{report['namespace']} {one_line(report['filter'])}", "bold"))
    say(_PLANS[report["plan"]].format(queries=queries, commands=counted(len(report["filters"]), "command")))
    if report["summary"].get("scans"):
        say(("warning: ", "bold yellow"), report["summary"]["reason"], ".")
    elif report["plan"] not in ("plain", "moves"):
        say((_knowledge(report["summary"]), "dim"))
    if report["summary"].get("scansWithoutOne"):
        say(_SCANS)
    for each in report.get("scans", ()):
        what = f"no index narrows the {each['use']} on {each['key']} among the documents that this move changes: "
        say(("warning: ", "bold yellow"), what, flattened(each["rule"]))
    unindexed = set(report.get("unindexed", ()))
    paths = [[(path, "cyan"), ("no index" if path in unindexed else "", "yellow")] for path in report["paths"]]
    _section("Stored paths", paths, most)
    for title, used in (("Moves", report.get("moves", ())), ("Rules used", report["rules"])):
        _section(title, [[(each["at"].rpartition(":")[0], "dim"), flattened(each["rule"])] for each in used], most)
    _show_partitions(report["partitions"], most)
    if "rewritings" in report:
        _section("Rewritings", [[one_line(each)] for each in report["rewritings"]], None)
        _mention_rest(int(report["treeQueries"]) - len(report["rewritings"]), "rewriting")
    if report["plan"] != "nothing":
        _show_filters(report, most)
    if report["millis"]:
        heading("Time")
        say("  ", ", ".join(f"{phase} {millis:.1f} ms" for phase, millis in report["millis"].items()))


def _knowledge(summary: Mapping[str, Any]) -> str:
    if "kind" in summary:
        return f"Paths that the {summary['kind']} summary rules out are left out."
    if summary["used"]:
        return f"Paths that a summary rules out are left out: {summary['reason']}."
    bound = f" Documents are taken to be at most {summary['depth']} keys deep (--depth)." if "depth" in summary else ""
    return f"By the rules alone: {summary['reason']}.{bound}"


def _show_partitions(partitions: Mapping[str, list[str]], most: int | None) -> None:
    rows: list[list[Part]] = [[("read", "green"), name] for name in partitions["read"]]
    rows += [[("skipped", "dim"), name] for name in partitions["skipped"]]
    if len(rows) > 1:
        _section("Partitions", rows, most, f"{len(partitions['skipped'])} of {len(rows)} skipped")


def _show_filters(report: Mapping[str, Any], most: int | None) -> None:
    filters = report["filters"][: most and _MOST_FILTERS]
    for each in filters:
        part = f", partition {each['partition']}" if each.get("partition") not in (None, each["collection"]) else ""
        heading("Filter sent", f"to {each['collection']}{part}")
        lines = value_lines(each["filter"])
        say("\n".join(lines[:most]))
        _mention_rest(len(lines[most:]) if most else 0, "line")
    _mention_rest(len(report["filters"]) - len(filters), "filter")
    if "moves" not in report and any("$nor" in each["filter"] for each in filters) and "$nor" not in report["filter"]:
        say(("  A $nor inside a $nor cancels out: it fixes the order in which MongoDB tries the tests.", "dim"))
    if report.get("recheck"):
        heading("Then tested on the current form", "since the filter sent may admit too much")
        say("\n".join(value_lines(report["recheck"])[:most]))
    if "indexes" in report:
        heading("MongoDB's plan")
        say("  ", "uses " + ", ".join(report["indexes"]) if report["indexes"] else "uses no index")


def _section(title: str, rows: Sequence[Sequence[Part]], most: int | None, remark: str = "") -> None:
    if rows:
        heading(title, remark)
        table(rows[:most])
        _mention_rest(len(rows) - len(rows[:most]), "line")


def _mention_rest(number: int, noun: str) -> None:
    if number > 0:
        say((f"  ... and {counted(number, 'more ' + noun)} (--full)", "dim"))


def show_conjunctive(plan: Mapping[str, Any]) -> None:
    columns = ", ".join(plan["columns"]) or "yes or no"
    say((f"A conjunctive query for {columns}", "bold"), f", rewritten in {plan['rewritingMillis']:.1f} ms")
    mappings = [[each["relation"], f"[{each['collections']}]", each["rule"]] for each in plan["mappings"]]
    _section("Mappings read", mappings, None)
    _section("Datalog", [[line] for line in plan["datalog"].splitlines()], None, counted(plan["clauses"], "clause"))
    _section("SQL", [[line] for line in plan["sql"].splitlines()], None)
