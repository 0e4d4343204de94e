"""Timing contenders side by side."""

import statistics
import time
from collections.abc import Callable

_SLOW_SECONDS = 2.0
"""A contender that takes longer is timed once."""


def race(contenders: dict[str, Callable[[], object]], expected: object, rounds: int) -> dict[str, float]:
    """Each one's median milliseconds. They take turns, so that a disturbance hits all alike. Answers are checked."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, run in contenders.items():
            if len(times[name]) >= 2 and min(times[name]) > _SLOW_SECONDS:
                continue
            started = time.perf_counter()
            answer = run()
            times[name].append(time.perf_counter() - started)
            if answer != expected:
                raise SystemExit(f"{name} answered {answer}, not {expected}")
    # The first run only warms the caches.
    return {name: 1000 * statistics.median(each[1:]) for name, each in times.items()}
