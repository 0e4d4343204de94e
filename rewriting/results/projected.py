"""Makes a find's projection see inferred keys."""

from collections.abc import Mapping
from typing import Any

from rewriting.logic.planning_context import PlanningContext
from rewriting.members.materialise import WHOLE
from rewriting.members.operands import Operands, member_arrays_of
from rewriting.members.variants import variants_of
from rewriting.query.paths import select, split
from rewriting.query.stages import StageReader
from rewriting.results.projections import Projection
from rewriting.results.stash import Stage, Stash
from rewriting.rewriter import Rewriter


def before_projection(
    rewriter: Rewriter, projection: Mapping[str, Any], target: PlanningContext, *, show: bool
) -> tuple[list[Stage], Mapping[str, Any]]:
    """The stages that write the inferable keys which a projection shows or reads, and the projection to follow them."""
    parsed, reader = Projection.of(projection), StageReader(rewriter.inferable, marks=not target.repeats)
    read = set(map(split, parsed.slices)) | (reader.inclusion(parsed.ordinary, set()) if parsed.includes else set())
    selection = select(read, rewriter.inferable) | (WHOLE if show and rewriter.inferable else {})
    if not selection:
        return [], projection
    text = repr(parsed.ordinary)
    stash = Stash.of(selection) if not show and ("$$ROOT'" in text or "$$CURRENT'" in text) else Stash()
    written = variants_of(rewriter, target, read, selection, typed="$type" in text)
    stash = stash.with_variants(written.extra)
    whole = stash.document(select(reader.through_root, rewriter.inferable))
    operands = Operands(member_arrays_of(read, rewriter.inferable), whole=whole, variants=stash.references)
    fields = parsed.fields | {
        path: operands.of(value).expression for path, value in parsed.ordinary.items() if path in parsed.fields
    }
    stages = [stash.keeping(written.extra), written.stage] if stash.is_present else [written.stage]
    return stages, projection if fields == parsed.fields else fields
