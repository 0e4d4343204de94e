"""What the shop and the desk share: the same commands on a twin and through the proxy, in turns, and their tables."""

import itertools
import time
from collections.abc import Callable, Iterable
from statistics import geometric_mean, median

from pymongo import MongoClient
from pymongo.collection import Collection

Action = Callable[[Collection], object]
Row = dict[str, list[float]]
"""The medians of what was measured, for "twin" and for "ours"."""

WARM_UP = 2
_FEWEST_ROUNDS = 3
_SECONDS_PER_ROW = 1.5


def timed(action: Action, collection: Collection) -> tuple[object, list[float]]:
    started = time.perf_counter()
    answer = action(collection)
    return answer, [1000 * (time.perf_counter() - started)]


def counted(servers: list[MongoClient], action: Action, collection: Collection) -> tuple[object, list[float]]:
    def totals() -> list[int]:
        metrics = [server.admin.command("serverStatus")["metrics"] for server in servers]
        examined = [sum(each["queryExecutor"][name] for each in metrics) for name in ("scanned", "scannedObjects")]
        names = ("find", "aggregate", "count", "distinct", "update", "findAndModify")
        return [*examined, sum(each["commands"][name]["total"] for each in metrics for name in names)]

    before, answer = totals(), action(collection)
    return answer, [after - earlier for after, earlier in zip(totals(), before, strict=True)]


class Race:
    def __init__(self, twin: Collection, ours: Collection, measure: Callable, rounds: int) -> None:
        self._sides, self._measure, self._rounds = {"twin": twin, "ours": ours}, measure, rounds

    def run(self, name: str, actions: Iterable[Action], comparable: Callable = lambda answer: answer) -> Row:
        figures: dict[str, list[list[float]]] = {side: [] for side in self._sides}
        deadline, answered = time.monotonic() + _SECONDS_PER_ROW, False
        for turn, action in enumerate(itertools.islice(actions, WARM_UP + self._rounds)):
            answers = {}
            # Whoever goes second finds the processor warm.
            for side in sorted(self._sides, reverse=bool(turn % 2)):
                answers[side], measured = self._measure(action, self._sides[side])
                figures[side].append(measured)
            if comparable(answers["ours"]) != comparable(answers["twin"]):
                raise SystemExit(
                    f"{name}: the proxy answered {answers['ours']!s:.2000}, and the twin {answers['twin']!s:.2000}"
                )
            answered |= bool(answers["twin"])
            if turn + 1 >= WARM_UP + _FEWEST_ROUNDS and time.monotonic() > deadline:
                break
        if not answered:
            raise SystemExit(f"{name}: every answer was empty")
        return {side: list(map(median, zip(*each[WARM_UP:], strict=True))) for side, each in figures.items()}


def ratio(row: Row) -> float:
    return row["ours"][0] / row["twin"][0]


def markdown(header: list[str], lines: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in [header, ["---"] * len(header), *lines])


def table(title: str, columns: dict[str, dict[str, Row]], *, examined: bool) -> str:
    first = next(iter(columns.values()))
    if examined:

        def counts(figures: list[float]) -> str:
            return " / ".join(f"{figure:,.0f}" for figure in figures)

        lines = [[name, counts(row["twin"]), *(counts(rows[name]["ours"]) for rows in columns.values())]
                 for name, row in first.items()]  # fmt: skip
        return markdown([f"{title}: keys / documents / commands", "twin", *columns], lines)
    lines = []
    for name in first:
        rows = [each[name] for each in columns.values()]
        twin = median(row["twin"][0] for row in rows)
        lines.append([name, f"{twin:.2f}", *(f"{ratio(row):.1f}x ({row['ours'][0]:.2f} ms)" for row in rows)])
    for name, summary in (("geometric mean", geometric_mean), ("worst", max)):
        lines.append(
            [f"**{name}**", "", *(f"**{summary(map(ratio, rows.values())):.2f}x**" for rows in columns.values())]
        )
    return markdown([title, "twin, ms", *columns], lines)
