"""Chooses among the three ways to evict: once, in segments, or rolling under a cap.

The frontend and the scheduler call the same pure `plan`, so the scheduler never waits for the
worker to learn a size, and eviction points never depend on batching.
"""

from dataclasses import replace

from probkv_vllm.options import Ask
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.options.reasons import Reason, ReasonCode
from probkv_vllm.options.schema import QUESTION
from probkv_vllm.planning.evictions import Eviction, Evictions, Series, sized
from probkv_vllm.planning.extent import Extent, Skip
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.plan import Plan
from probkv_vllm.planning.protection import Budget, budget_of
from probkv_vllm.planning.rolling import rolling
from probkv_vllm.planning.segments import in_segments
from probkv_vllm.planning.spans import count

_ANY_ENGINE = Capabilities()


def plan(
    ask: Ask, tokens: int, max_tokens: int, geometry: Geometry, engine: Capabilities = _ANY_ENGINE
) -> Plan:
    """For a prompt of so many `tokens`. Raises `OptionError` if the options do not suit it."""
    nothing = Plan(geometry, ask.options, tokens, skipped=ask.skipped, notes=ask.notes)
    if ask.skipped:
        return nothing
    if lost := ask.unprotectable or ask.unlocated.get("keep_roles"):
        return replace(nothing, skipped=Reason(ReasonCode.UNSUPPORTED_REQUEST, lost))
    extent = Extent.of(ask, tokens, geometry, engine)
    nothing = replace(nothing, start=extent.start, stops=extent.stops)
    try:
        if ask.options.max_entries:
            return rolling(extent, nothing, max_tokens)
        return _up_to_the_point(extent, nothing)
    except Skip as skip:
        return replace(nothing, skipped=Reason(*skip.args))


def _up_to_the_point(extent: Extent, nothing: Plan) -> Plan:
    budget, options = budget_of(extent), nothing.options
    evictions = (in_segments if options.segment or options.probes else once)(extent, budget)
    last = evictions[len(evictions) - 1]
    before = extent.geometry.paged_blocks(extent.start, extent.point)
    # Whoever names a proposal without probes is studying it, and gets the eviction all the same.
    serves = options.probes or options.evict_at == QUESTION
    after = nothing.blocks_after(last)
    if serves and PRESETS[options.preset].must_free_blocks and after >= before:
        text = f"The eviction would free no block: it would leave {after} in place of {before}."
        raise Skip(ReasonCode.FREES_NO_BLOCK, text)
    on_a_border = bool(options.segment) and not extent.point % options.segment
    return replace(
        nothing,
        options=budget.options,
        evictions=evictions,
        at_point=last,
        covered=extent.point - extent.start,
        lasting=range(last.number + (extent.is_chosen or on_a_border)),
        notes=budget.notes + nothing.notes,
    )


def once(extent: Extent, budget: Budget) -> Evictions:
    start, point, keep = extent.start, extent.point, budget.share + count(budget.beside)
    size = sized(budget.options, extent.geometry, start, point, keep, point - start)
    eviction = Eviction(0, start, **size, spec=budget.options.spec, protected=budget.protected)
    return Evictions((Series(eviction, 1),))
