"""The limits of one rewriting, and the meter that enforces them."""

import math
import time
from typing import Final

from rewriting.base.errors import LimitExceeded

MAX_STATES: Final = 100_000
MAX_STEPS: Final = 300_000
MAX_FILTER_BYTES: Final = 8 * 2**20
# MongoDB takes 200 levels, and the command around a filter needs a few.
MAX_NESTING: Final = 170
DEFAULT_SECONDS: Final = math.inf

# A test of one key takes at least this many bytes, so an oversized filter can be refused before it is written.
_BYTES_PER_KEY: Final = 24
_PARTS_PER_ALLOWANCE: Final = 10_000


class Budget:
    """Counts work, so that what is refused is the same on every machine and under any load.

    A caller that has somewhere else to do long work gives `seconds` of this thread's processor time instead.
    """

    def __init__(self, seconds: float = DEFAULT_SECONDS, steps: int | None = None) -> None:
        self._seconds = seconds
        self._timed = seconds < math.inf
        self._deadline = time.thread_time() + seconds
        self._most_steps = steps or MAX_STEPS
        self._scale = 1.0
        self._states = self._steps = self._next_look = 0

    def allow_for(self, parts: int) -> None:
        """A query with many keys and tests may take work in proportion to them."""
        self._scale = max(self._scale, 1 + parts / _PARTS_PER_ALLOWANCE)

    def step(self, count: int = 1) -> None:
        self._steps += count
        # Reading the clock is a system call, which costs more than most steps.
        if self._steps > self._next_look:
            self._next_look = self._steps + 32
            if self._timed and time.thread_time() >= self._deadline:
                raise LimitExceeded("time", f"{self._seconds:g} s")
            if not self._timed and self._steps > self._most_steps * self._scale:
                raise LimitExceeded("work", f"{self._most_steps:,} steps")

    def add_state(self) -> None:
        self._states += 1
        if self._states > MAX_STATES * self._scale:
            raise LimitExceeded("states", f"{MAX_STATES:,}")
        self.step()


def check_keys(count: int) -> None:
    check_bytes(count * _BYTES_PER_KEY)


def check_bytes(count: int) -> None:
    if count > MAX_FILTER_BYTES:
        raise LimitExceeded("filter bytes", f"{MAX_FILTER_BYTES:,}")


def too_deep() -> LimitExceeded:
    return LimitExceeded("nesting", f"{MAX_NESTING} levels")
