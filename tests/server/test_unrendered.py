"""Chats whose prompts vLLM makes without a chat template."""

import pytest
from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest
from vllm.entrypoints.openai.completion.protocol import CompletionRequest
from vllm.entrypoints.openai.responses.protocol import ResponsesRequest

from probkv_vllm.options import Ask, Options
from probkv_vllm.server import conversation, unrendered
from probkv_vllm.server.call import Call
from tests.support import models

TOKENIZER = models.tokenizer(["<|start|>", "<|message|>", "<|end|>"])
SYSTEM = "<|start|>system<|message|>You are.<|end|><|start|>developer<|message|>Obey.<|end|>"
HARMONY = SYSTEM + "<|start|>user<|message|>Hi<|end|><|start|>assistant"
USER = {"role": "user", "content": "Hi"}
INSTRUCTED = [
    ChatCompletionRequest(messages=[{"role": "system", "content": "Obey."}, USER]),
    ResponsesRequest(input="Hi", instructions="Obey."),
]


def located(request, prompt, has_marks=False, **options):
    ask = Ask(options=Options(ratio=0.5, **options))
    with Call(ask, locate=unrendered.locator(request, has_marks, TOKENIZER)):
        return conversation.located(ask, {"prompt_token_ids": TOKENIZER.encode(prompt)})


@pytest.mark.parametrize("request_", INSTRUCTED)
def test_harmonys_system_and_developer_messages_stay_whole(request_):
    ask = located(request_, HARMONY)
    assert (ask.system_tokens, ask.unprotectable) == (len(TOKENIZER.encode(SYSTEM)), None)


@pytest.mark.parametrize("request_", INSTRUCTED)
def test_a_system_prompt_among_a_routers_tokens_stops_eviction(request_):
    assert "system prompt" in located(request_, "Obey. Hi").unprotectable
    assert located(request_, "Obey. Hi", keep_system=False).unprotectable is None


def test_a_mark_stops_eviction():
    request = ChatCompletionRequest(messages=[USER])
    assert "kv_compression" in located(request, HARMONY, has_marks=True).unprotectable
    assert located(request, "Hi").unprotectable is None


def test_a_completion_is_no_chat_whatever_its_tokens():
    assert located(CompletionRequest(prompt=HARMONY), HARMONY).system_tokens == 0
