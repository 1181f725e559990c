"""Made-up answers, for the arithmetic of `probkv advise`."""

from probkv_vllm.tools.advice.answers import Answer, Call
from probkv_vllm.tools.logs.request import Request
from probkv_vllm.tools.logs.sampling import Drawn

_OPTIONS = {"segment": 0, "proposal": "echo", "evict_at": -1}


def answer(text, *arguments, request=0, saved=0):
    """To a prompt of 100 blocks that it shares with no other, of which it frees `saved`."""
    report = {"applied": True, "start": 0, "tokens": 1584, "options": _OPTIONS}
    return Answer(
        request=request,
        digest="",
        setting=f"saves {saved}",
        text=text,
        calls=[Call(name="find", arguments=each) for each in arguments],
        prompt_tokens=1600,
        answer_tokens=1,
        blocks=[request] * 99,
        report=report | {"blocks_after": 99 - saved} if saved else None,
    )


def drawn(position, kind="", weight=1):
    return Drawn(0, position, position, Request.of("Hi"), kind, weight)
