"""What the frontend hands to the engine for one request."""

from pydantic import Field

from probkv_vllm.options.errors import OptionError
from probkv_vllm.options.reasons import Reason, ReasonCode
from probkv_vllm.options.schema import Group, Options

Spans = tuple[tuple[int, int], ...]
"""Ranges of positions, each as its first and its end, in order."""


class Instruction(Group):
    """The tokens that ask the model to repeat a segment."""

    first: tuple[int, ...] = ()
    later: tuple[int, ...] = ()
    """For the others. It is followed by a quote of the tokens before the segment."""


class Ask(Group):
    """A request's resolved options, and what only the frontend knows. The engine plans from it."""

    options: Options
    preset: str = "balanced"
    """The name that the request or the default gave, which may be one of the operator's."""
    by_default: bool = False
    """The request said nothing, so it must not fail because of compression."""
    model_preset: str | None = None
    """Which model name asks for the same by itself: `NAME:this`, or `NAME` if empty, or none."""
    shrinkable: tuple[str, ...] = ("keep_first", "keep_last")
    """Those of the two that a built-in preset filled in, which shrink to fit the budget."""
    notes: tuple[Reason, ...] = ()
    """How these options differ from what was configured."""
    skipped: Reason | None = None
    """Why nothing is to be evicted."""
    instruction: Instruction = Instruction()
    media: Spans = ()
    """The positions of each image, video or sound, in order."""
    unbroken: Spans = ()
    """Those inside which no step may end."""
    system_tokens: int = 0
    """The leading system messages and the tools, in tokens."""
    message_end: int | None = None
    """Where `evict_after_message` falls, in tokens."""
    role_spans: Spans | None = None
    """The positions of the messages in `keep_roles`."""
    marked_spans: Spans = ()
    """The same for the messages and parts that have `"kv_compression": false`."""
    unprotectable: str | None = None
    """Why the system prompt or a marked message could not be found. Nothing is evicted then."""
    unlocated: dict[str, str] = Field(default_factory=dict)
    """By option, why its place in the chat could not be found."""

    def declined(self, reason: str) -> "Ask":
        """The server's default steps aside for this reason. A request's own wish is refused."""
        if not self.by_default:
            raise OptionError(reason)
        return self.model_copy(update={"skipped": Reason(ReasonCode.UNSUPPORTED_REQUEST, reason)})
