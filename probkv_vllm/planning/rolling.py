"""Evicts again whenever a head reaches `max_entries`, in the prompt or in the answer."""

from contextlib import suppress
from dataclasses import replace

from probkv_vllm.options import Options
from probkv_vllm.options.ask import Spans
from probkv_vllm.options.reasons import Reason, ReasonCode
from probkv_vllm.options.schema import QUESTION, QUESTION_TOKENS
from probkv_vllm.planning.evictions import Eviction, Evictions, Series, sized
from probkv_vllm.planning.extent import Extent, Skip
from probkv_vllm.planning.geometry import ceil_div
from probkv_vllm.planning.plan import Plan
from probkv_vllm.planning.protection import RAISED, fitted, named_ends
from probkv_vllm.planning.spans import count, merged, within


def rolling(extent: Extent, nothing: Plan, max_tokens: int) -> Plan:
    ask, start, tokens = extent.ask, extent.start, extent.prompt_tokens
    cap, evict_to = ask.options.max_entries or 0, ask.options.evict_to or 0
    keep = 0
    if ask.options.ratio or ask.options.budget:
        with suppress(Skip):
            keep = extent.share(extent.exempt) + count(extent.exempt)
    messages = within(merged([*extent.roles(tokens), *ask.marked_spans]), start, tokens)
    protected, least = _with_the_end(extent, messages, keep), min(keep or evict_to, evict_to)
    end = count(protected) - count(messages)
    options, notes = fitted(ask, least - end, count(messages)), ask.notes
    if options is None:
        options, notes = ask.options, (RAISED, *notes)
        extra = count(protected) + min(options.keep_first + options.keep_last, tokens + max_tokens)
        keep += extra if keep else 0
        if not fitted(ask, evict_to - end, count(messages)):
            cap, evict_to = cap + extra, evict_to + extra
    whole = f", beside the first {start} that stay whole," if start else ""
    under = f"The request's tokens{whole} did not pass max_entries ({options.max_entries})."
    nothing = replace(nothing, skipped=Reason(ReasonCode.UNDER_CAP, under))
    # The last output token is never fed to the model, so nothing is evicted for its sake.
    raised = options.model_copy(update={"max_entries": cap, "evict_to": evict_to})
    if not (evictions := _place(extent, raised, protected, keep, tokens + max_tokens - 2)):
        return nothing
    # A chat's next turn repeats the rolling evictions, up to this turn's question or its `ratio`.
    last = evictions.up_to(tokens - max(_question(options), 1)) - 1
    last = max(last, 0) - bool(keep and not _question(options))
    last = evictions.up_to(extent.point) - 1 if extent.is_chosen else last
    return replace(
        nothing,
        options=options,
        evictions=evictions,
        at_point=evictions.get(evictions.up_to(extent.point) - 1),
        covered=extent.point - start if keep else 0,
        lasting=range(last, last + 1),
        rolls=True,
        notes=notes,
    )


def _with_the_end(extent: Extent, messages: Spans, keep: int) -> Spans:
    """Of the prompt, so that it outlives a long answer. A template may have padded its start."""
    options, start, tokens = extent.ask.options, extent.start, extent.prompt_tokens
    cap, room = options.max_entries or 0, (options.evict_to or 0) - max(named_ends(extent.ask), 1)
    prompt, question = (
        within(merged([*messages, (tokens - end, tokens)]), start, tokens)
        for end in (cap // 2, _question(options))
    )
    keeps_prompt = options.keep_prompt and not keep and tokens - start <= cap
    return prompt if keeps_prompt and count(prompt) <= room else question


def _question(options: Options) -> int:
    """Its tokens. With the usual `evict_to`, they take at most half of the cap."""
    return min(QUESTION_TOKENS, 2 * (options.evict_to or 0) // 3) * (options.evict_at == QUESTION)


def _place(extent: Extent, options: Options, protected: Spans, keep: int, end: int) -> Evictions:
    """The eviction at the point, if there is a `keep`, among those that the cap forces."""
    cap, evict_to, spec = options.max_entries or 0, options.evict_to or 0, options.spec
    geometry, stops, start, point = extent.geometry, extent.stops, extent.start, extent.point
    placed: list[Series] = []
    number, tail_start, packed = 0, start, 0  # `packed` bounds a head's packed entries, on average.
    while True:
        full_at = stops.after(due := tail_start + cap - packed)
        if keep and point <= full_at:
            at = until = point
            kept, keep = min(keep, evict_to) if point == full_at else keep, 0
            if kept >= packed + at - tail_start:
                continue  # Rolling evictions have already left less.
        elif full_at <= end:
            at, until, kept = full_at, point - 1 if keep else end, evict_to
        else:
            return Evictions(tuple(placed))
        size = sized(options, geometry, tail_start, at, kept, packed + at - tail_start)
        first = Eviction(number, start, **size, spec=spec, protected=protected)
        # One that leaves as much as it found is followed by its like.
        left = ceil_div(first.capacity, geometry.heads)
        repeats = left == packed and at == due
        count = (stops.free_until(at, until) - tail_start) // (at - tail_start) if repeats else 1
        placed.append(Series(first, count))
        number, tail_start, packed = number + count, placed[-1].last.point, left
