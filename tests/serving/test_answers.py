"""Answers that are evicted as they grow, through a real server."""

import re
from itertools import islice
from types import SimpleNamespace

import pytest

from tests.support import replay
from tests.support.models import random_tokens
from tests.support.servers import Answer

AT_BORDERS = {"ratio": 0.75, "segment": 256, "evict_at": "auto", "report": "entries"}
GROWING = {"ratio": 0.75, "segment": 256, "evict_generated": True, "report": "entries"}
SHORT = {"ratio": 0.75, "segment": 32, "evict_at": "auto", "evict_generated": True}


def test_each_token_is_that_of_a_fresh_prompt_across_four_borders(server):
    prompt = random_tokens(100, seed=800)
    preemptions = server.metric("vllm:num_preemptions_total")
    answer = server.generate(prompt, GROWING, 1200)
    assert (answer.report["tokens"], answer.report["evictions"]) == (1024, 4)
    assert server.metric("vllm:num_preemptions_total") == preemptions

    text = prompt + answer.tokens
    for first, end in zip((100, 512, 768, 1024, 1280), (512, 768, 1024, 1280, 1300), strict=True):
        fresh = server.generate(text[:first], AT_BORDERS, 1, cache_salt=f"fresh {first}")
        stage = slice(first - 100, end - 100)
        own = Answer(answer.tokens[stage], answer.logprobs[stage], fresh.report)
        replay.assert_matches(server.model, text[:first], own)
    assert fresh.report["positions"] == answer.report["positions"]
    with pytest.raises(AssertionError):
        replay.assert_matches(server.model, text[:first], own, [])

    next_turn = server.generate(text + random_tokens(20), AT_BORDERS, 1)
    assert next_turn.report["reused_tokens"] == 1024


def stream(server, prompt, compression, max_tokens, **fields):
    """Each choice's tokens, text and report. No token, logprob or usage may be repeated or lost."""
    chunks = server.client.completions.create(
        model=server.model,
        prompt=prompt,
        max_tokens=max_tokens,
        logprobs=0,
        stream=True,
        stream_options={"include_usage": True},
        extra_body={"kv_compression": compression, "return_token_ids": True, **fields},
    )
    choices = [SimpleNamespace(tokens=[], logprobs=[], text="") for _ in range(fields.get("n", 1))]
    for chunk in chunks:
        for delta in chunk.choices:
            choice = choices[delta.index]
            choice.tokens += delta.token_ids
            choice.logprobs += delta.logprobs.token_logprobs
            choice.text += delta.text
            choice.report = delta.model_extra.get("kv_compression")
    assert chunk.usage.prompt_tokens == len(prompt)
    assert chunk.usage.completion_tokens == sum(len(choice.tokens) for choice in choices)
    assert all(len(choice.logprobs) == len(choice.tokens) for choice in choices)
    return choices


# That server schedules asynchronously. These answers pass borders at 512 and 544 tokens.
PROMPT = random_tokens(500, seed=801)


def test_each_choices_seeded_sampler_goes_on_where_it_was(operator_server):
    """Its noise goes by the seed and the position, so a fresh prompt must draw the same."""
    sampling = {"temperature": 1, "ignore_eos": True}
    choices = stream(operator_server, PROMPT, SHORT, 60, n=2, seed=7, **sampling)
    assert choices[0].tokens != choices[1].tokens
    for seed, choice in enumerate(choices, 7):
        assert (len(choice.tokens), choice.report["tokens"]) == (60, 288)
        prompt, fresh = PROMPT + choice.tokens[:44], SHORT | {"evict_generated": False}
        (again,) = stream(operator_server, prompt, fresh, 16, seed=seed, **sampling)
        assert again.tokens == choice.tokens[44:]


def test_structured_output_and_a_stop_string_hold_across_borders(operator_server):
    """The stop string begins before the second border, and ends after it."""
    fields = {"structured_outputs": {"regex": "(ab|cd|ef){21}STOP[a-z]{9}"}, "stop": ["STOP"]}
    prompt = operator_server.post("/tokenize", {"prompt": "a" * 500}).json()["tokens"][:500]
    (choice,) = stream(operator_server, prompt, SHORT, 90, temperature=1, seed=8, **fields)
    assert re.fullmatch("(ab|cd|ef){21}", choice.text)
    assert choice.report["tokens"] == 288


def test_an_answer_without_a_limit_may_outgrow_the_pool(operator_server):
    """Plain, it would end at the pool's 2,048 tokens."""
    server, compact = operator_server, {"preset": "compact", "segment": 128}
    body = {"messages": [{"role": "user", "content": "a" * 1950}], "ignore_eos": True}
    body |= {"stream": True, "kv_compression": compact}
    with server.post("/v1/chat/completions", body, stream=True) as response:
        lines = list(islice(filter(None, response.iter_lines()), 200))
    assert len(lines) == 200 and b'"finish_reason":"length"' not in b"".join(lines)


def test_needed_is_plain_with_room_and_compressed_without(operator_server):
    server, needed = operator_server, {"ratio": 0.75, "segment": 128, "when": "needed"}
    server.usage_when_idle()

    def counts():
        name = "probkv:when_needed_total"
        return [server.metric(name, outcome=each) for each in ("plain", "compressed")]

    before, prompt = counts(), random_tokens(700, seed=803)
    answer = server.generate(prompt, needed, cache_salt="needed")
    assert (answer.report["applied"], answer.report["reason_code"]) == (False, "enough_memory")
    replay.assert_same(answer, server.generate(prompt, False, cache_salt="plain"), 0)
    prompt = random_tokens(1700, seed=804)
    answer = server.generate(prompt, needed | {"report": "entries"})
    assert answer.report["applied"]
    replay.assert_matches(server.model, prompt, answer)
    assert counts() == [before[0] + 1, before[1] + 1]
