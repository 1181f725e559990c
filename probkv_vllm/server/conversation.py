"""Ties each prompt to the chat that it was rendered from, so that its places can be found."""

import asyncio
from functools import partial
from typing import Any

from vllm.exceptions import VLLMValidationError

from probkv_vllm.options import FIELD, Ask, OptionError
from probkv_vllm.server import marks
from probkv_vllm.server.call import Call
from probkv_vllm.server.chat import Chat
from probkv_vllm.server.places import Places, has_places, locate

# In a rendered prompt: a function that finds the places that an `Ask` needs in it.
_LOCATE = "probkv_locate"


def located(ask: Ask, prompt: object) -> Ask:
    """`ask`, with its places in this prompt if that was made from a chat."""
    if not isinstance(prompt, dict):
        return ask
    if _LOCATE in prompt:
        return ask.model_copy(update=prompt[_LOCATE](ask))
    call = Call.current()
    return ask.model_copy(update=call.locate(prompt, ask)) if call and call.locate else ask


def render(original: Any, renderer: Any, conversations: Any, *args: Any, **kwargs: Any) -> Any:
    """Offline, the options are not known yet, so each prompt takes its chat along."""
    try:
        for messages in conversations:
            marks.checked({"messages": messages})
    except OptionError as error:
        raise VLLMValidationError(str(error), parameter=FIELD) from None
    chats = [Chat.of(renderer, messages, *args, **kwargs) for messages in conversations]
    parsed, prompts = original([chat.messages for chat in chats], *args, **kwargs)
    for chat, prompt in zip(chats, prompts, strict=True):
        prompt[_LOCATE] = partial(locate, chat, prompt)
    return parsed, prompts


async def render_async(
    original: Any, renderer: Any, conversations: Any, *args: Any, **kwargs: Any
) -> Any:
    """In a server, the work is done now, on the renderer's threads and off the event loop."""
    chats = [Chat.of(renderer, messages, *args, **kwargs) for messages in conversations]
    parsed, prompts = await original([chat.messages for chat in chats], *args, **kwargs)
    call = Call.current()
    for chat, prompt in zip(chats, prompts, strict=True):
        if call is None:  # A route without the field, such as for decisions, still has the default.
            prompt[_LOCATE] = partial(locate, chat, prompt)
        elif call.ask:
            found: Places = {}
            if prompt["type"] in ("token", "multimodal") and has_places(chat, call.ask):
                search = renderer._executor.submit(locate, chat, prompt, call.ask)
                found = await asyncio.wrap_future(search)
            prompt[_LOCATE] = lambda _, found=found: found
    return parsed, prompts
