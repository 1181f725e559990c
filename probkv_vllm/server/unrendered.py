"""Protects a chat whose prompt never passes the renderer, so that no marker can be put into it.

vLLM builds gpt-oss's prompts itself, in the Harmony format, and may take a router's tokens.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from probkv_vllm.options import Ask
from probkv_vllm.server.chat import SYSTEM_ROLES
from probkv_vllm.server.places import MARKED, SYSTEM_PROMPT, Places, unprotectable

_WHY = "this prompt does not come from a chat template"
_HARMONY_START = "<|start|>"
_ROLE_TOKENS = max(map(len, SYSTEM_ROLES))


def locator(
    request: Any, has_marks: bool, tokenizer: Any
) -> Callable[[dict[str, Any], Ask], Places] | None:
    """None for a request that is no chat."""
    if "messages" in type(request).model_fields:
        messages = request.messages
    elif "input" in type(request).model_fields:
        messages = request.input if isinstance(request.input, list) else []
    else:
        return None
    chats = messages if messages and isinstance(messages[0], list) else [messages]
    has_system = any(getattr(request, name, None) for name in ("tools", "instructions")) or any(
        isinstance(chat[0], dict) and chat[0].get("role") in SYSTEM_ROLES for chat in chats if chat
    )
    return partial(_locate, has_marks, has_system, tokenizer)


def _locate(
    has_marks: bool, has_system: bool, tokenizer: Any, prompt: dict[str, Any], ask: Ask
) -> Places:
    if has_marks:
        return unprotectable(MARKED, _WHY)
    if not ask.options.keep_system:
        return {}
    tokens = prompt.get("prompt_token_ids")
    if tokens and tokenizer and tokenizer.decode(tokens[:1]) == _HARMONY_START:
        return {"system_tokens": _harmony_system_end(tokens, tokenizer)}
    return unprotectable(SYSTEM_PROMPT, _WHY) if has_system else {}


def _harmony_system_end(tokens: list[int], tokenizer: Any) -> int:
    """Each message starts with the same token, and then its role."""
    for position, token in enumerate(tokens):
        if token == tokens[0]:
            header = tokenizer.decode(tokens[position + 1 : position + 1 + _ROLE_TOKENS])
            if not header.startswith(SYSTEM_ROLES):
                return position
    return len(tokens)
