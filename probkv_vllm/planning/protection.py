"""The entries that are kept whatever their scores, and what they take of a budget."""

from typing import NamedTuple

from probkv_vllm.options import Ask, Options
from probkv_vllm.options.ask import Spans
from probkv_vllm.options.reasons import Reason, ReasonCode
from probkv_vllm.planning.extent import Extent
from probkv_vllm.planning.spans import count, merged, within

RAISED = Reason(ReasonCode.BUDGET_RAISED, "Too much is protected, so it is kept beside the budget.")


class Budget(NamedTuple):
    options: Options
    """With the `keep_first` and `keep_last` in effect."""
    share: int
    protected: Spans
    beside: Spans
    """The entries that are kept beside the share, and not out of it."""
    notes: tuple[Reason, ...] = ()


def budget_of(extent: Extent) -> Budget:
    """What the `ratio` or the `budget` leaves a head."""
    ask, start, point = extent.ask, extent.start, extent.point
    beside, share = extent.exempt, extent.share(extent.exempt)
    protected = merged([*extent.roles(point), *beside])
    if options := fitted(ask, share, count(protected) - count(beside)):
        return Budget(options, share, protected, beside)
    beside = within(merged([*protected, *ends(ask.options, start, point)]), start, point)
    return Budget(ask.options, extent.share(beside), protected, beside, (RAISED,))


def fitted(ask: Ask, budget: int, by_message: int) -> Options | None:
    """A preset's own ends shrink, `keep_last` first. None if the other protection does not fit."""
    named, most = named_ends(ask), ask.options.max_protected
    if by_message > most * budget or by_message + named > budget:
        return None
    first, last, free = ask.options.keep_first, ask.options.keep_last, budget - by_message
    share = int(free * most)
    if "keep_first" in ask.shrinkable:  # Attention sinks, which even a named `keep_last` needs.
        first = min(first, share, free - named)
    if "keep_last" in ask.shrinkable:
        last = min(last, max(share - first, 0))
    return ask.options.model_copy(update={"keep_first": first, "keep_last": last})


def named_ends(ask: Ask) -> int:
    named = {"keep_first", "keep_last"}.difference(ask.shrinkable)
    return sum(getattr(ask.options, name) for name in named)


def ends(options: Options, start: int, point: int) -> Spans:
    return (start, start + options.keep_first), (point - options.keep_last, point)
