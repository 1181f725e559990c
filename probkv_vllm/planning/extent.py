"""Which of a prompt's tokens may be evicted, and how many of them a head keeps."""

from dataclasses import dataclass

from probkv_vllm.options import FIELD, Ask, OptionError
from probkv_vllm.options.ask import Spans
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.reasons import ReasonCode
from probkv_vllm.options.schema import AUTO, AUTO_TAIL, LEAST_EVICTED, QUESTION, QUESTION_TOKENS
from probkv_vllm.planning.geometry import Geometry, ceil_div
from probkv_vllm.planning.spans import count, merged, within
from probkv_vllm.planning.stops import Stops

# Prompts of nearly one length get one point, and so share their last arena. A budget is divided
# afresh whenever the point moves, so in a long prompt it moves more seldom.
_GRID, _BUDGET_GRID, _LONG_PROMPT = 64, 256, 1024


class Skip(Exception):
    """Nothing is evicted from this prompt, unless a cap forces it. It has a `Reason`'s fields."""


@dataclass(frozen=True)
class Extent:
    """Positions `start` up to `point`."""

    ask: Ask
    prompt_tokens: int
    geometry: Geometry
    engine: Capabilities
    stops: Stops
    start: int
    point: int

    @classmethod
    def of(cls, ask: Ask, tokens: int, geometry: Geometry, engine: Capabilities) -> "Extent":
        options, size = ask.options, geometry.block_size
        stops = Stops(ask.unbroken, size if engine.whole_blocks else 1)
        whole = max(options.evict_from, ask.system_tokens if options.keep_system else 0)
        # The first tokens draw most of the attention, so their keys' errors would reach every head.
        start = ceil_div(max(whole, bool(options.bits)), size) * size
        point = stops.before(_point(ask, tokens, start, stops))
        return cls(ask, tokens, geometry, engine, stops, start, point)

    @property
    def is_chosen(self) -> bool:
        """Whether later requests are likely to go on from the point. A chat's next turn reads past
        the end of this one's prompt."""
        options = self.ask.options
        ends = (-1,) if options.segment else (-1, QUESTION)
        return options.evict_at not in ends or options.evict_after_message is not None

    def roles(self, end: int) -> Spans:
        if (spans := self.ask.role_spans if self.ask.options.keep_roles else ()) is None:
            raise OptionError(f"{FIELD}.keep_roles needs a chat request; here, use evict_from.")
        return within(spans, self.start, end)

    @property
    def exempt(self) -> Spans:
        """What a `ratio` or a `budget` does not apply to: marked messages, and the question."""
        end, has_question = self.prompt_tokens, self.ask.options.evict_at == QUESTION
        question = [(end - QUESTION_TOKENS, end)] if has_question else []
        return within(merged([*self.ask.marked_spans, *question]), self.start, self.point)

    def share(self, beside: Spans) -> int:
        """What a head keeps, on average, of the tokens that are not kept `beside` the budget."""
        options, tokens = self.ask.options, self.point - self.start - count(beside)
        self._require_enough()
        share = options.budget or max(1, round((1 - (options.ratio or 0)) * tokens))
        if share >= tokens:
            held = f"all {tokens}" + (" that are not protected" if beside else "")
            text = f"A budget of {share} entries per head already holds {held}."
            raise Skip(ReasonCode.WITHIN_BUDGET, text)
        return share

    def _require_enough(self) -> None:
        options, tokens, start = self.ask.options, self.prompt_tokens, self.start
        by = "evict_from, keep_system or bits" if options.bits else "evict_from or keep_system"
        kept = f", as {by} keeps the first {start} whole" if start else ""
        least = max(options.min_evictable_tokens, LEAST_EVICTED * (options.evict_at == AUTO))
        too_few, short = f"The prompt has {tokens} tokens, too few for", ReasonCode.SHORT_PROMPT
        if tokens < options.min_prompt_tokens:
            raise Skip(short, f"{too_few} min_prompt_tokens ({options.min_prompt_tokens}).")
        if options.evict_at == AUTO and self.point < LEAST_EVICTED:
            raise Skip(short, f'{too_few} evict_at "auto": a segment, and {AUTO_TAIL} more.')
        if options.evict_at == QUESTION and tokens - start < 2 * QUESTION_TOKENS:
            raise Skip(short, f'{too_few} evict_at "question": {2 * QUESTION_TOKENS}{kept}.')
        if (covered := self.point - start) <= 0:
            text = f"No tokens before the eviction point ({self.point}) can be evicted{kept}."
            raise Skip(ReasonCode.NOTHING_TO_EVICT, text)
        if covered < least:
            raise Skip(short, f"Only {covered} tokens could be evicted{kept}; it takes {least}.")


def _point(ask: Ask, tokens: int, start: int, stops: Stops) -> int:
    options, segment = ask.options, ask.options.segment
    if options.evict_after_message is not None:
        if ask.message_end is None:
            not_chat = f"{FIELD}.evict_after_message needs a chat request; here, use evict_at."
            raise OptionError(ask.unlocated.get("evict_after_message", not_chat))
        return min(ask.message_end, tokens - 1)
    if options.evict_at == "auto":
        return max(tokens - AUTO_TAIL, 0) // segment * segment
    if options.evict_at == "question":
        if not segment:  # One eviction reads the question too, and protects it.
            return tokens - 1
        grid = _BUDGET_GRID if options.budget and tokens >= _LONG_PROMPT else _GRID
        point = stops.before(max(tokens - QUESTION_TOKENS, 0) // grid * grid)
        # A short last segment has too small a budget to keep a fact, so it stays whole.
        border = max(point // segment * segment, start)
        return min(border, point) if point - border < min(QUESTION_TOKENS, segment) else point
    if not -tokens <= options.evict_at < tokens:
        inside = f"must lie inside the prompt, from {-tokens} to {tokens - 1}"
        raise OptionError(f"{FIELD}.evict_at {inside}; got {options.evict_at}.")
    if 0 < options.evict_at <= options.evict_from:
        below = f"must be below evict_at ({options.evict_at})"
        raise OptionError(f"{FIELD}.evict_from {below}; got {options.evict_from}.")
    return options.evict_at % tokens
