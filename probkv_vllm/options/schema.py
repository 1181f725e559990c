"""Every option, with its values and its default, which is the `recent` preset's."""

import math
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from probkv_vllm.proposals import Reads, installed
from probkv_vllm.proposals.base import PROBES

FIELD = "kv_compression"

LEAST_CAP = 64
# The least room that a rolling eviction frees, so that a request cannot evict at every token.
LEAST_ROLLING_GAP = 16
# Scoring's memory is taken in turns, and a turn lasts as many steps as it scores generated tokens.
MAX_GENERATED_WINDOW = 256
QUESTION, AUTO, NEEDED = "question", "auto", "needed"
# The prompt's end that each leaves whole at least, and the least that is worth evicting unasked.
QUESTION_TOKENS, AUTO_TAIL, LEAST_EVICTED = 128, 256, 256
# A tail that stays whole has the last entries, and the last queries.
WHOLE_TAIL: dict[str, Any] = {"keep_last": 0, "window_mix": 0.0}
AT_A_BORDER = {"evict_at": AUTO} | WHOLE_TAIL


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("a boolean is not a number")
    return value


def _percent(value: object) -> object:
    return float(value[:-1]) / 100 if isinstance(value, str) and value.endswith("%") else value


def _odd(number: int) -> int:
    if number % 2 == 0:
        raise ValueError("it is even")
    return number


def _installed(name: str) -> str:
    if name not in installed():
        raise ValueError("there is no such proposal")
    return name


# Each ends with the words that complete "It must be ...".
_Number, _Percent = BeforeValidator(_not_boolean), BeforeValidator(_percent)
Integer = Annotated[int, Field(ge=-(2**63), lt=2**63), _Number, "a 64-bit integer"]
Count = Annotated[int, Field(ge=0, lt=2**63), _Number, "an integer of at least 0"]
Positive = Annotated[int, Field(ge=1, lt=2**63), _Number, "an integer of at least 1"]
Odd = Annotated[Positive, AfterValidator(_odd), "an odd integer of at least 1"]
Cap = Annotated[int, Field(ge=LEAST_CAP, lt=2**63), _Number, f"an integer, at least {LEAST_CAP}"]
Share = Annotated[float, Field(ge=0, le=1), _Number, _Percent, "from 0 to 1"]
Ratio = Annotated[float, Field(ge=0, lt=1), _Number, _Percent, "at least 0 and below 1"]
Weight = Annotated[float, Field(ge=1), _Number, "a finite number of at least 1"]
Temperature = Annotated[float, Field(gt=0), _Number, "a finite number above 0"]
Bits = Annotated[int, Field(ge=4, le=4), _Number, "4, or left out"]
Flag = Annotated[bool, "true or false"]
Name = Annotated[str, "a name"]
Role = Literal["system", "developer", "user", "assistant", "tool"]
Roles = Annotated[tuple[Role, ...], f"a list of {', '.join(get_args(Role))}"]
Place = Annotated[Integer | tuple[Integer, Integer], "a message's index, or a pair [message, part]"]
Point = Annotated[Integer | Literal["question", "auto"], 'an integer, "question" or "auto"']
Window = Annotated[Positive | Literal["all"], 'an integer of at least 1, or "all"']
# Which proposals are installed is known only once their entry points have loaded.
_listed = Field(json_schema_extra=lambda schema: schema.update(enum=list(installed())))
ProposalName = Annotated[str, AfterValidator(_installed), _listed]


def allowed(model: type[BaseModel], name: str) -> str:
    """The values that an option takes, in words."""
    kind = get_type_hints(model, include_extras=True)[name]
    if name == "proposal" or get_origin(kind) is Literal:
        return f"one of {', '.join(installed() if name == 'proposal' else get_args(kind))}"
    return get_args(kind if get_origin(kind) is Annotated else get_args(kind)[0])[-1]


def _option(default: Any, meaning: str) -> Any:
    return Field(default, description=meaning)


class Group(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Amount(Group):
    """How much to keep."""

    ratio: Ratio | None = _option(None, "The fraction of entries evicted.")
    budget: Positive | None = _option(None, "Instead: entries kept per KV head, on average.")
    max_entries: Cap | None = _option(None, "Evict whenever the average head holds this many.")
    evict_to: Positive | None = _option(None, "What that eviction keeps: 3/4 of max_entries.")
    when: Literal["always", "needed"] = _option("always", '"needed": only if memory is short.')


class Range(Group):
    """Which tokens may be evicted."""

    evict_at: Point = _option(-1, "The eviction point. Negative counts from the prompt's end.")
    evict_after_message: Place | None = _option(None, "For chat: the eviction point.")
    evict_generated: Flag = _option(False, "With segments: evict the answer too, as it grows.")
    evict_from: Count = _option(0, "Leading tokens that stay whole, rounded up to a block.")
    keep_system: Flag = _option(True, "Leading system messages and tools stay whole.")
    keep_roles: Roles = _option((), "For chat: messages that are always kept.")
    keep_prompt: Flag = _option(False, "Under max_entries, keep a prompt of up to half of it.")
    min_prompt_tokens: Count = _option(0, "Shorter prompts are left alone.")
    min_evictable_tokens: Count = _option(0, "Fewer than these are not worth evicting.")


class EvictionSpec(Group):
    """All that an eviction reads, in torch or in Triton."""

    proposal: ProposalName = _option("min_var_harmonic", "Which entries are likely to be kept.")
    sampler: Literal["priority", "multinomial", "top_k"] = _option("priority", "What draws them.")
    scope: Literal["global", "layer", "head"] = _option("layer", "Which heads share one budget.")
    window_mix: Share = _option(0.0, "With probes: the window's share in the last segment.")
    pooling: Odd = _option(21, "The width of a moving average over the scores.")
    pooling_mix: Share = _option(0.5, "That average's share of the score.")
    keep_first: Count = _option(4, "First entries always kept.")
    keep_last: Count = _option(32, "Last entries always kept.")
    proposal_temperature: Temperature = _option(1.0, "Above 1, it flattens the proposal.")
    uniform_mix: Share = _option(0.0, "The uniform distribution's share of the proposal.")
    weight_temperature: Temperature = _option(1.0, "Divides the log-weights.")
    max_weight: Weight | None = _option(None, "With the priority sampler: no weight exceeds it.")
    correction: Flag = _option(True, "False sets every weight to 1.")
    seed: Integer = _option(0, "Keys the sampler's random numbers.")
    bits: Bits | None = _option(None, "4 quantises the kept entries. Unset, they stay as they are.")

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
    """How the entries are chosen and stored."""

    preset: Name = _option("balanced", "A bundle of the other options.")
    segment: Count = _option(0, "Evict each stretch of this many tokens by itself.")
    max_protected: Share = _option(1.0, "The share of a budget that protection may take.")
    window: Window = _option(64, "How many of the last queries are scored.")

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

    report: Literal["summary", "heads", "entries"] = _option("summary", "How much comes back.")
