"""One call to the API, which vLLM may turn into several engine requests."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from vllm.outputs import RequestOutput

from probkv_vllm.options import Ask

_Item = TypeVar("_Item")
_CURRENT: ContextVar["Call | None"] = ContextVar("probkv_call", default=None)


@dataclass
class Call:
    """Inside `with call:`, the renderer and the gate find it, however vLLM's route reaches them."""

    ask: Ask | None
    """As far as it is known without the prompt."""
    field_and_preset: tuple[object, str | None] = (False, None)
    open_ended: bool = False
    """The client set no limit on the output, so vLLM chose one."""
    shows_reuse: bool = False
    """A hit tells that somebody has sent the same prefix, so not every client may see one."""
    locate: Callable[[dict[str, Any], Ask], dict[str, Any]] | None = None
    """For a chat whose prompt does not come from the renderer: the places that an `Ask` needs."""
    reports: dict[int, dict[str, Any]] = field(default_factory=dict)
    """By the index of the choice, once that has finished."""
    listed_entries: dict[int, int] = field(default_factory=dict)
    """What the reports will list, by the `id` of each prompt so far."""
    _choices: int = 0

    @staticmethod
    def current() -> "Call | None":
        return _CURRENT.get()

    def __enter__(self) -> None:
        self._token = _CURRENT.set(self)

    def __exit__(self, *error: object) -> None:
        _CURRENT.reset(self._token)

    def add_report(self, choice: int, report: dict[str, Any]) -> None:
        hidden = {} if self.shows_reuse else {"reused": None, "reused_tokens": None}
        self.reports[choice] = report | hidden

    def collect(
        self, results: AsyncGenerator[RequestOutput, None], choices: int
    ) -> AsyncGenerator[RequestOutput, None]:
        """Pass on one prompt's results. Its choices are numbered after those of earlier prompts."""
        first = self._choices
        self._choices += choices

        async def collecting() -> AsyncGenerator[RequestOutput, None]:
            async with aclosing(results):
                async for result in results:
                    for completion in result.outputs:
                        if completion.kv_compression:
                            self.add_report(first + completion.index, completion.kv_compression)
                    yield result

        return collecting()

    async def within(self, stream: AsyncGenerator[_Item, None]) -> AsyncGenerator[_Item, None]:
        """A stream runs after its route has returned, and each step may be in another task."""
        async with aclosing(stream):
            while True:
                with self:
                    try:
                        item = await anext(stream)
                    except StopAsyncIteration:
                        return
                yield item
