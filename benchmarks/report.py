"""The benchmark's results as Markdown tables and a plot."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import geometric_mean, median

from matplotlib.figure import Figure

_MANY_REWRITINGS = 400
_COMPARISONS = {"plain": "A", "split": "B", "indexed": "B"}
_TITLES = {"plain": "no set-up, against A", "split": "separate collections, against B", "indexed": "indexed, against B"}


def _table(rows: Iterable[list]) -> str:
    header, *body = ([f"{cell:,.{2 if cell < 10 else 0}f}" if isinstance(cell, float) else str(cell) for cell in row]
                     for row in rows)  # fmt: skip
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *body]) + "\n"


def _speed_ups(rows: list[dict], ours: str, theirs: str | None = None) -> list[float]:
    return [row[theirs or _COMPARISONS[ours]] / row[ours] for row in rows]


def _mean(values: list[float], unit: str = "") -> str:
    return f"{geometric_mean(values):,.{2 if unit else 0}f}{unit}" if values else "-"


def _summary(rows: list[dict]) -> dict[str, object]:
    many = [row for row in rows if row["rewritings"] >= _MANY_REWRITINGS]
    valued = [row for row in rows if row["names a value"]]
    return {
        "no set-up, against A": _mean(_speed_ups(rows, "plain"), "x"),
        f"the same, {_MANY_REWRITINGS} rewritings or more": _mean(_speed_ups(many, "plain"), "x"),
        "the same, worst query": _mean([min(_speed_ups(rows, "plain"))], "x"),
        "separate collections, against B": _mean(_speed_ups(rows, "split"), "x"),
        "separate collections, against B without prefixes": _mean(_speed_ups(rows, "split", "B, path"), "x"),
        "indexed, queries that name a value, against B": _mean(_speed_ups(valued, "indexed"), "x"),
        "the same, against B without prefixes": _mean(_speed_ups(valued, "indexed", "B, path"), "x"),
        "rewriting, cold, median (ms)": median(row["rewrite, cold"] for row in rows),
        "rewriting, cached, median (ms)": median(row["rewrite, cached"] for row in rows),
    }


def _times(rows: list[dict]) -> dict[str, object]:
    names = ["floor", "A, depth", "A, label", "A", "A, prefix", "B, path", "B, one thread", "B", *_COMPARISONS]
    found = {name: [row[name] for row in rows if name in row] for name in names}
    return {
        name: _mean(times) + (f" ({len(times)} of {len(rows)} queries)" if 0 < len(times) < len(rows) else "")
        for name, times in found.items()
    }


def _by_workload(title: str, columns: dict[str, dict]) -> str:
    names = next(iter(columns.values()))
    return _table([[title, *columns], *([name, *(column[name] for column in columns.values())] for name in names)])


def tables(results: dict) -> Iterator[str]:
    counts = results["counts"]
    for name, rows in counts.items():
        columns = ["query", "rewritings", "floor", "A", "plain", "B", "split", "indexed", "rewrite, cold"]
        yield _table([[name, *columns[1:]], *([row[column] for column in columns] for row in rows)])
    if counts:
        yield _by_workload("geometric mean", {name: _summary(rows) for name, rows in counts.items()})
        yield _by_workload("geometric mean (ms)", {name: _times(rows) for name, rows in counts.items()})
    if results["clingo"]:
        yield _by_workload("clingo, one copy", results["clingo"])
    if results["overhead"]:
        pairs = {name: row.values() for name, row in results["overhead"].items()}
        rows = ([name, base, ours, ours / base] for name, (base, ours) in pairs.items())
        yield _table([["overhead", "base", "proxy", "ratio"], *rows])


def plot(results: dict, path: Path) -> None:
    counts = results["counts"]
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    widths = [len(rows) + 1 for rows in counts.values()]
    (panels,) = figure.subplots(1, len(counts), sharey=True, squeeze=False, width_ratios=widths)
    for panel, (name, rows) in zip(panels, counts.items(), strict=True):
        for ours, marker in zip(_COMPARISONS, "os^", strict=True):
            panel.plot([row["query"] for row in rows], _speed_ups(rows, ours), marker, label=_TITLES[ours])
        panel.axhline(1, color="grey", linewidth=1)
        panel.set(title=name, yscale="log")
        panel.tick_params("x", rotation=90)
        panel.grid(axis="y", alpha=0.3)
    panels[0].set_ylabel("times faster (below 1 is a loss)")
    panels[0].yaxis.set_major_formatter("{x:g}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, metadata={"Software": None})
