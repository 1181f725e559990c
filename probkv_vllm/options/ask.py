"""What the frontend hands to the engine for one request."""

from pydantic import BaseModel, ConfigDict

from probkv_vllm.options.errors import OptionError
from probkv_vllm.options.reasons import ReasonCode
from probkv_vllm.options.schema import Options


class Instruction(BaseModel):
    """The tokens that ask the model to repeat a segment."""

    model_config = ConfigDict(frozen=True)

    first: tuple[int, ...] = ()
    later: tuple[int, ...] = ()
    """For the others. It is followed by a quote of the tokens before the segment."""


class Ask(BaseModel):
    """A request's resolved options, and what only the frontend knows. The engine plans from it."""

    model_config = ConfigDict(frozen=True)

    options: Options
    preset: str = "balanced"
    """The name that the request or the default gave, which may be one of the operator's."""
    pinned: tuple[str, ...] = ()
    """Of `keep_first` and `keep_last`, those that the request set itself, which never shrink."""
    from_report: bool = False
    """These are a report's options, whose protection was fitted to another prompt."""
    by_default: bool = False
    """The request said nothing, so it must not fail because of compression."""
    guarded: bool = False
    """The operator chose the amount, and that applies only where there is enough to evict."""
    fills_budget: bool = False
    """The preset's protection may take the whole budget, not just half."""
    must_free_blocks: bool = False
    """Or else it is skipped. The presets for studying eviction go ahead all the same."""
    without_auto: Options | None = None
    """If nobody named `"auto"`: what to try where that leaves too much of a prompt whole."""
    default_segment: bool = False
    """Nobody named `segment`, so it may shrink for a prompt that would not fit otherwise."""
    instruction: Instruction = Instruction()
    whole_blocks: bool = False
    window_groups: int = 0
    """These two are the engine's `Capabilities`."""
    media: tuple[tuple[int, int], ...] = ()
    """The positions of each image, video or sound, in order."""
    unbroken: tuple[tuple[int, int], ...] = ()
    """Those inside which no step may end."""
    system_tokens: int = 0
    """The leading system messages and the tools, in tokens."""
    message_end: int | None = None
    """Where `evict_after_message` falls, in tokens."""
    role_spans: tuple[tuple[int, int], ...] | None = None
    """The positions of the messages in `keep_roles`: disjoint, and in order."""
    marked_spans: tuple[tuple[int, int], ...] = ()
    """The same for the messages and parts that have `"kv_compression": false`."""
    unprotectable: str | None = None
    """Why the system prompt or a marked message could not be found. Nothing is evicted then."""
    unlocated: dict[str, str] = {}
    """By option, why its place in the chat could not be found."""
    reason: str | None = None
    """Why the server's default cannot apply to this request."""
    reason_code: ReasonCode | None = None
    set_aside: str | None = None
    """Which inherited option was left out, and why."""

    def declined(self, reason: str, code: ReasonCode = ReasonCode.UNSUPPORTED_REQUEST) -> "Ask":
        """The server's default steps aside for this reason. A request's own wish is refused."""
        if not self.by_default:
            raise OptionError(reason)
        return self.model_copy(update={"reason": reason, "reason_code": code})
