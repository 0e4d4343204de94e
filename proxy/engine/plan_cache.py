"""The one cache of physical plans, by the shape of a statement and its binding."""

from collections.abc import Hashable
from typing import Final, NamedTuple

from proxy.engine.binding import Binding
from proxy.engine.plan import PhysicalPlan, Plan
from proxy.engine.shapes import Shape
from proxy.metadata.statistics import Statistics
from rewriting.base.caches import Cache

_BYTES: Final = 4 * 2**20
_ENTRY_BYTES: Final = 500
_SHAPES: Final = 5000


class CachedPlan(NamedTuple):
    physical: PhysicalPlan
    statistics: Statistics | None
    """The path statistics that it was made with, if it needs a summary."""
    version: object
    """Of the statistics that it depends on."""
    binding: Binding
    fixed: tuple[int, ...]
    """The numbers of the constants on which it depends."""


class PlanCache:
    def __init__(self) -> None:
        self._fixed: Cache[Hashable, tuple[int, ...]] = Cache(_SHAPES)
        """For each shape, the constants on which its latest plan depended."""
        self._plans: Cache[Hashable, CachedPlan] = Cache(_BYTES)

    def get(self, shape: Shape) -> CachedPlan | None:
        fixed = self._fixed.get(shape.key)
        return None if fixed is None else self._plans.get((shape.key, fixed, shape.values_at(fixed)))

    def put(self, shape: Shape, plan: Plan, version: object) -> None:
        assert plan.physical is not None
        weight, known = plan.templates.size + _ENTRY_BYTES, plan.statistics
        if shape.key is not None and weight <= _BYTES // 16:
            fixed = self._fixed.put(shape.key, plan.templates.fixed(plan.shaping))
            # Summaries are large, and must not be kept alive by a plan.
            needed = (
                Statistics(paths=known.paths, keys=known.keys, joined=known.joined)
                if known.summaries or known.joined
                else None
            )
            entry = CachedPlan(plan.physical, needed, version, plan.statement.binding, fixed)
            self._plans.put((shape.key, fixed, shape.values_at(fixed)), entry, weight)
