"""Finds how many of a prompt's tokens hold its leading system messages and its tools.

Markers show that with one more rendering. Where a template loses them, the chat is rendered with
other system text and without tools: what all those renderings end with owes nothing to either.
"""

from typing import Any

from probkv_vllm.server.chat import Chat, Rendering, shared
from probkv_vllm.server.markers import marked_end, marked_start, numbered, parts_of, taken_out

_SYSTEM, _TOOL, _NEXT_MESSAGE = 1, 3, 4


def has_system_prompt(chat: Chat) -> bool:
    return bool(_filled(chat) or chat.tools)


def system_end(chat: Chat, tokens: list[int]) -> int:
    rendering, end = _by_markers(chat) or _by_difference(chat)
    if chat.truncated_side(tokens) == "left":
        rest = chat.tokenize(rendering[end:])
        return len(tokens) - shared(reversed(rest), reversed(tokens))
    # Tokenising is the slow step, so a short system prompt costs little in a long chat.
    return min(len(chat.tokenize(rendering[:end])), len(tokens))


def _filled(chat: Chat) -> list[int]:
    """The leading system messages that are not empty."""
    return [index for index in range(chat.system_messages) if any(parts_of(chat.messages[index]))]


def _with_marked_system(chat: Chat) -> Chat:
    return chat.with_messages(
        {i: marked_end(chat.messages[i], -1, numbered(_SYSTEM)) for i in _filled(chat)[-1:]}
    )


def _by_markers(chat: Chat) -> tuple[str, int] | None:
    marked, wanted = _with_marked_system(chat), {_SYSTEM} if _filled(chat) else set()
    if chat.tools:
        # A template writes more after the last tool, so only the next message shows their end.
        if (index := chat.system_messages) == len(chat.messages):
            return None
        following = marked_start(chat.messages[index], numbered(_NEXT_MESSAGE))
        marked = marked.with_messages({index: following})
        marked = marked.with_tools([*chat.tools[:-1], _marked_tool(chat.tools[-1])])
        wanted |= {_TOOL, _NEXT_MESSAGE}
    if not isinstance(rendering := marked.render(), str):
        return None
    text, places = taken_out(rendering)
    if places.keys() != wanted or places.get(_TOOL, 0) > places.get(_NEXT_MESSAGE, 0):
        return None
    return text, max(places.values())


def _marked_tool(tool: Any) -> Any:
    if not (isinstance(tool, dict) and isinstance(function := tool.get("function"), dict)):
        return tool
    return tool | {"function": function | {"name": f"{function.get('name')}{numbered(_TOOL)}"}}


def _by_difference(chat: Chat) -> tuple[Rendering, int]:
    rendering = chat.render()

    def last_difference(other: Chat) -> int:
        changed = other.render()
        if changed == rendering:
            return 0
        return len(rendering) - shared(reversed(rendering), reversed(changed))

    def with_system(text: str) -> Chat:
        return chat.with_messages({i: chat.messages[i] | {"content": text} for i in _filled(chat)})

    end = 0
    if _filled(chat):
        # Adding to the text comes first, as a template may read switches in it much later.
        end = last_difference(_with_marked_system(chat))
        # One text may by chance end as the real one does, but not both.
        end = end or max(last_difference(with_system(digit * 32)) for digit in "01")
    if chat.tools:
        end = max(end, last_difference(chat.with_tools(None)))
    return rendering, end
