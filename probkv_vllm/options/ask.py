"""What the frontend hands to the engine for one request."""

from pydantic import BaseModel, ConfigDict

from probkv_vllm.options.errors import OptionError
from probkv_vllm.options.schema import Options


class Ask(BaseModel):
    """A request's resolved options, and what only the frontend knows. The engine plans from it."""

    model_config = ConfigDict(frozen=True)

    options: Options
    pinned: tuple[str, ...] = ()
    """Of `keep_first` and `keep_last`, those that the request set itself, which never shrink."""
    by_default: bool = False
    """The request said nothing, so it must not fail because of compression."""
    fills_budget: bool = False
    """The preset's protection may take the whole budget, not just half."""
    system_tokens: int = 0
    """The leading system messages and the tools, in tokens."""
    message_end: int | None = None
    """Where `evict_after_message` falls, in tokens."""
    reason: str | None = None
    """Why the server's default cannot apply to this request."""

    def declined(self, reason: str) -> "Ask":
        """The server's default steps aside for this reason. A request's own wish is refused."""
        if not self.by_default:
            raise OptionError(reason)
        return self.model_copy(update={"reason": reason})
