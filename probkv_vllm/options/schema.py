"""Every option, with its values and its default, which is the `recent` preset's."""

import math
from typing import Annotated, Any, Literal, cast, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from probkv_vllm.proposals import Reads, installed
from probkv_vllm.proposals.base import PROBES

FIELD = "kv_compression"

LEAST_MAX_ENTRIES = 64
# The least room that a rolling eviction frees, so that a request cannot evict at every token.
LEAST_ROLLING_GAP = 16
# Scoring's memory is taken in turns, and a turn lasts as many steps as it scores generated tokens.
MAX_GENERATED_WINDOW = 256
QUESTION, AUTO = "question", "auto"
# The prompt's end that each leaves whole at least, and the least that is worth evicting unasked.
QUESTION_TOKENS, AUTO_TAIL, LEAST_EVICTED = 128, 256, 256
_COUNT, POSITIVE = "an integer of at least 0", "an integer of at least 1"


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("a boolean is not a number")
    return value


def _percent(value: object) -> object:
    if isinstance(value, str) and value.endswith("%"):
        return float(value[:-1]) / 100
    return value


def _installed(name: str) -> str:
    if name not in installed():
        raise ValueError("there is no such proposal")
    return name


_Number = BeforeValidator(_not_boolean)
Integer = Annotated[int, Field(ge=-(2**63), lt=2**63), _Number]
Count = Annotated[int, Field(ge=0, lt=2**63), _Number]
Positive = Annotated[int, Field(ge=1, lt=2**63), _Number]
Cap = Annotated[int, Field(ge=LEAST_MAX_ENTRIES, lt=2**63), _Number]
Share = Annotated[float, Field(ge=0, le=1), _Number, BeforeValidator(_percent)]
Ratio = Annotated[float, Field(ge=0, lt=1), _Number, BeforeValidator(_percent)]
Weight = Annotated[float, Field(ge=1), _Number]
Role = Literal["system", "developer", "user", "assistant", "tool"]
Temperature = Annotated[float, Field(gt=0), _Number]


def option(default: Any, allowed: str, meaning: str) -> Any:
    """`allowed` completes the sentence "It must be ...", in errors and in the OpenAPI schema."""
    description = f"{meaning} Must be {allowed}."
    return Field(default, description=description, json_schema_extra={"x-allowed": allowed})


def _list_proposals(schema: dict[str, Any]) -> None:
    """Which are installed is known only once their entry points have loaded."""
    schema |= {"enum": list(installed()), "x-allowed": allowed("proposal")}


def allowed(name: str, model: type[BaseModel] | None = None) -> str:
    """The values that an option takes, in words."""
    if name == "proposal":
        return f"one of {', '.join(installed())}"
    field = (model or Options).model_fields[name]
    return cast(dict[str, str], field.json_schema_extra)["x-allowed"]


class _Group(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Amount(_Group):
    """How much to keep."""

    ratio: Ratio | None = option(None, "at least 0 and below 1", "The fraction of entries evicted.")
    budget: Positive | None = option(
        None, POSITIVE, "Instead of ratio: entries kept per KV head, on average."
    )
    max_entries: Cap | None = option(
        None,
        f"an integer of at least {LEAST_MAX_ENTRIES}",
        "Evict again whenever a KV head holds this many entries, on average.",
    )
    evict_to: Positive | None = option(
        None, POSITIVE, "What a rolling eviction keeps: 3/4 of max_entries."
    )


class Range(_Group):
    """Which tokens may be evicted."""

    evict_at: Integer | Literal["question", "auto"] = option(
        -1,
        'an integer, "question" or "auto"',
        "The eviction point, in tokens. Negative counts from the prompt's end.",
    )
    evict_after_message: Integer | tuple[Integer, Integer] | None = option(
        None, "a message's index, or a pair [message, part]", "For chat: the eviction point."
    )
    evict_from: Count = option(0, _COUNT, "Leading tokens that stay whole, rounded up to a block.")
    keep_system: bool = option(
        True, "true or false", "Leading system messages and tools stay whole."
    )
    keep_roles: tuple[Role, ...] = option(
        (), f"a list of {', '.join(get_args(Role))}", "For chat: messages that are always kept."
    )
    keep_prompt: bool = option(
        False, "true or false", "Under max_entries, keep a prompt of up to half of it whole."
    )
    min_prompt_tokens: Count = option(0, _COUNT, "Shorter prompts are left alone.")
    min_evictable_tokens: Count = option(0, _COUNT, "Fewer than these are not worth evicting.")


class EvictionSpec(_Group):
    """All that the estimator reads, in torch or in Triton."""

    proposal: Annotated[str, AfterValidator(_installed)] = Field(
        default="min_var_harmonic",
        description="Which entries are likely to be kept.",
        json_schema_extra=_list_proposals,
    )
    sampler: Literal["priority", "multinomial", "top_k"] = option(
        "priority", "one of priority, multinomial, top_k", "How the entries are chosen."
    )
    scope: Literal["global", "layer", "head"] = option(
        "layer", "one of global, layer, head", "Which heads share one budget."
    )
    window_mix: Share = option(
        0.0,
        "from 0 to 1",
        "With echo or replay: the window's share of the last segment's proposal.",
    )
    pooling: Positive = option(
        21, "an odd integer of at least 1", "The width of a moving average over the scores."
    )
    pooling_mix: Share = option(0.5, "from 0 to 1", "That average's share of the score.")
    keep_first: Count = option(4, _COUNT, "First entries always kept.")
    keep_last: Count = option(32, _COUNT, "Last entries always kept.")
    proposal_temperature: Temperature = option(
        1.0, "a finite number above 0", "Above 1, it flattens the proposal."
    )
    uniform_mix: Share = option(
        0.0, "from 0 to 1", "The uniform distribution's share of the proposal."
    )
    weight_temperature: Temperature = option(
        1.0, "a finite number above 0", "Divides the log-weights."
    )
    max_weight: Weight | None = option(
        None, "a finite number of at least 1", "With the priority sampler: no weight exceeds it."
    )
    correction: bool = option(True, "true or false", "False sets every weight to 1.")
    seed: Integer = option(0, "a 64-bit integer", "Keys the sampler's random numbers.")

    @property
    def reads(self) -> Reads:
        return installed()[self.proposal].reads

    @property
    def probes(self) -> bool:
        """Whether the proposal asks what the model would need to repeat the text."""
        return bool(self.reads & PROBES)

    @property
    def max_log_weight(self) -> float:
        return math.log(self.max_weight or math.inf)


class Method(EvictionSpec):
    """How the entries are chosen."""

    preset: str = option("balanced", "a preset's name", "A bundle of the other options.")
    segment: Count = option(
        0, "a multiple of the block size, or 0", "Evict each stretch of this many tokens by itself."
    )
    window: Positive | Literal["all"] = option(
        64, 'an integer of at least 1, or "all"', "How many of the last queries are scored."
    )

    @property
    def spec(self) -> EvictionSpec:
        return EvictionSpec(**self.model_dump(include=set(EvictionSpec.model_fields)))

    @property
    def scored_queries(self) -> int | None:
        """How many of the last queries the proposal reads; None for all of them."""
        if Reads.ATTENTION in self.reads or self.window_mix:
            return None if self.window == "all" else self.window
        return int(Reads.LAST_ATTENTION in self.reads)


class Options(Method, Range, Amount):
    """How to compress a request's KV cache."""

    report: Literal["summary", "heads", "entries"] = option(
        "summary", "one of summary, heads, entries", "How much detail comes back."
    )
