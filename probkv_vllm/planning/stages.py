"""Under `evict_generated`, a request's plan changes as its text grows.

At each length it is the plan of a prompt of that length under `evict_at: "auto"`, once that has
passed the request's own eviction point.
"""

import sys
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property

from probkv_vllm.options import Ask
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.schema import AT_A_BORDER, AUTO_TAIL
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.plan import Plan
from probkv_vllm.planning.planners import plan
from probkv_vllm.planning.spans import count, merged

NEVER = sys.maxsize


@dataclass(frozen=True)
class Stages:
    """A *length* counts the prompt and the answer so far, from which the next token is computed."""

    ask: Ask
    prompt_tokens: int
    max_tokens: int
    geometry: Geometry
    engine: Capabilities

    @property
    def longest(self) -> int:
        """The last token of an answer is never fed to the model."""
        return self.prompt_tokens + self.max_tokens - 1

    @cached_property
    def first(self) -> Plan:
        return plan(self.ask, self.prompt_tokens, self.max_tokens, self.geometry, self.engine)

    @cached_property
    def last(self) -> Plan:
        return self.at(self.longest)

    def at(self, length: int) -> Plan:
        if length < self.change_after(self.prompt_tokens):
            return self.first
        length = min(length, self._last_change)
        later = plan(self._as_a_prompt(length), length, 1, self.geometry, self.engine)
        if later.point <= self.first.point:
            return self.first
        return replace(later, options=self.first.options)  # Sent back, these do the same again.

    def change_after(self, length: int) -> int:
        """The next length at which the plan may change, or `NEVER`."""
        options = self.ask.options
        if self.ask.skipped or not options.evict_generated:
            return NEVER
        borders = max(length - AUTO_TAIL, 0) // options.segment + 1
        is_short = length < options.min_prompt_tokens
        change = options.min_prompt_tokens if is_short else borders * options.segment + AUTO_TAIL
        return change if change <= self._last_change else NEVER

    @property
    def _last_change(self) -> int:
        """At the latest. Past the segments that the server's tables hold, the text stays whole."""
        return min(self.longest, self.engine.most_segments * self.ask.options.segment + AUTO_TAIL)

    @property
    def listed_entries(self) -> int:
        """At most. The engine lists them again for each stage."""
        later = 0 if self.last is self.first else len(self._changes)
        return self.first.listed_entries + later * self.last.listed_entries

    def peak_blocks(self) -> int:
        """The most that it holds at once, in all cache groups."""
        others = self.engine.other_blocks(self.longest)
        if self.change_after(self.prompt_tokens) != NEVER:
            others += self.engine.checkpoint_blocks
        if self.last is self.first:
            return self.first.peak_blocks(self.longest) + others
        start, *later = changes = self._changes
        if (earliest := self.at(start)) is self.first:
            start = changes[bisect_left(changes, True, key=lambda n: self.at(n) is not self.first)]
            earliest = self.at(start)
        peaks = [self.first.peak_blocks(start - 1), self.last.peak_blocks(self.longest)]
        if earliest.shared_with(self.last) < len(earliest.evictions):
            peaks.append(self._bound_when_divided_anew())
        elif later:  # The chain only grows, so of the others the last but one holds the most.
            peaks.append(self.at(later[-1] - 1).peak_blocks(later[-1] - 1))
        return max(peaks) + others

    def _bound_when_divided_anew(self) -> int:
        """An earlier chain may have had its protected entries beside the budget, and rounded up."""
        last, geometry, options = self.last, self.geometry, self.ask.options
        protected = sum(count(each.protected) for each in last.evictions) + options.keep_first
        kept = sum(each.keep for each in last.evictions) + min(protected, last.covered)
        entries = min(kept, last.covered) * geometry.heads
        chain = geometry.arena_blocks(entries, options.bits) + len(last.evictions)
        whole = max(
            geometry.paged_blocks(each.tail_start, each.point + AUTO_TAIL) + each.scratch_blocks
            for each in last.evictions
        )
        segment = geometry.paged_blocks(0, options.segment + AUTO_TAIL)
        return geometry.paged_blocks(0, last.start) + chain + max(whole, segment)

    @cached_property
    def _changes(self) -> list[int]:
        first, segment = self.change_after(self.prompt_tokens), self.ask.options.segment
        return [first, *range(self.change_after(first), self._last_change + 1, segment)]

    def _as_a_prompt(self, length: int) -> Ask:
        options, roles = self.ask.options, self.ask.role_spans
        if roles is not None and "assistant" in options.keep_roles:
            roles = merged([*roles, (self.prompt_tokens, length)])
        options = options.model_copy(update=AT_A_BORDER | {"evict_after_message": None})
        return self.ask.model_copy(update={"options": options, "role_spans": roles})
