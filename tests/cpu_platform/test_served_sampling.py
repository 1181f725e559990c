"""vLLM's sampling options through a real server, against the same model in transformers."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from transformers import AutoModelForCausalLM

from tests.support.models import random_tokens
from tests.support.options import recent

# Printable characters: vLLM repeats, in its text, a prompt that ends in broken UTF-8.
PROMPT = [token % 94 for token in random_tokens(20)]
EOS = 257


@pytest.fixture(scope="module")
def reference(tiny_qwen3):
    """Tokens → the logits after each of them."""
    model = AutoModelForCausalLM.from_pretrained(tiny_qwen3, dtype=torch.float32)
    return torch.no_grad()(lambda tokens: model(torch.tensor([tokens])).logits[0])


@pytest.fixture
def complete(server):
    def complete(**options):
        body = {"prompt": PROMPT, "max_tokens": 16, "temperature": 0, "ignore_eos": True}
        body |= {"return_token_ids": True, "return_tokens_as_token_ids": True}
        response = server.post("/v1/completions", body | options)
        assert response.ok, response.text
        return response.json()["choices"][0]

    return complete


def logits_behind(tokens, reference):
    return reference(PROMPT + tokens)[len(PROMPT) - 1 : -1]


def test_greedy_tokens_and_their_logprobs(complete, reference):
    choice = complete(logprobs=3)
    best = logits_behind(choice["token_ids"], reference).log_softmax(1).topk(3)
    assert choice["token_ids"] == best.indices[:, 0].tolist()
    for got, values, tokens in zip(choice["logprobs"]["top_logprobs"], *best, strict=True):
        expected = {f"token_id:{t}": v.item() for t, v in zip(tokens, values, strict=True)}
        assert got == pytest.approx(expected, abs=1e-3)


def test_prompt_logprobs_across_chunks(complete, reference):
    prompt = random_tokens(300, seed=1)
    scored = complete(prompt=prompt, prompt_logprobs=0, max_tokens=1)["prompt_logprobs"]
    got = [step[str(token)]["logprob"] for step, token in zip(scored[1:], prompt[1:], strict=True)]
    expected = reference(prompt).log_softmax(1)[range(299), prompt[1:]]
    assert got == pytest.approx(expected.tolist(), abs=1e-3)


def test_a_seed_gives_the_same_answer_alone_and_in_a_batch(complete):
    def draw(seed):
        return tuple(complete(temperature=1, seed=seed)["token_ids"])

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(draw, range(4)))
    assert together == [draw(seed) for seed in range(4)]
    assert len(set(together)) == 4


@pytest.mark.parametrize("temperature", [0.5, 2.0])
def test_temperature_sets_how_likely_the_drawn_tokens_are(complete, reference, temperature):
    tokens = complete(temperature=temperature, seed=0, max_tokens=64)["token_ids"]
    logprobs = (logits_behind(tokens, reference) / temperature).log_softmax(1)
    mean = (logprobs.exp() * logprobs).sum(1, keepdim=True)
    variance = (logprobs.exp() * (logprobs - mean) ** 2).sum()
    assert abs(logprobs[range(64), tokens].sum() - mean.sum()) < 3.5 * variance.sqrt()


@pytest.mark.parametrize(
    ("option", "admits"),
    [
        ({"top_k": 3}, lambda p, drawn: (p > drawn).sum(1) < 3),
        ({"top_p": 0.3}, lambda p, drawn: (p * (p > drawn)).sum(1) < 0.3),
        ({"min_p": 0.4}, lambda p, drawn: drawn[:, 0] >= 0.4 * p.amax(1)),
    ],
    ids=["top_k", "top_p", "min_p"],
)
def test_filters_bound_the_draw_without_making_it_greedy(complete, reference, option, admits):
    tokens = complete(temperature=1, seed=0, max_tokens=32, **option)["token_ids"]
    p = logits_behind(tokens, reference).softmax(1)
    assert admits(p, p[range(32), tokens][:, None]).all()
    assert tokens != p.argmax(1).tolist()


@pytest.mark.parametrize(
    ("repetition", "frequency", "presence"), [(1.8, 0, 0), (1, -1.0, 0), (1, 0, -2.0)]
)
def test_penalties(complete, reference, repetition, frequency, presence):
    tokens = complete(
        repetition_penalty=repetition,
        frequency_penalty=frequency,
        presence_penalty=presence,
        max_tokens=32,
    )["token_ids"]
    logits = logits_behind(tokens, reference)
    assert tokens != logits.argmax(1).tolist()
    for step, row in enumerate(logits):
        for token in {*PROMPT, *tokens[:step]}:
            count = tokens[:step].count(token)
            row[token] *= 1 / repetition if row[token] > 0 else repetition
            row[token] -= frequency * count + presence * (count > 0)
    assert tokens == logits.argmax(1).tolist()


def test_allowed_tokens(complete, reference):
    allowed = [7, 40, 41, 300]
    tokens = complete(allowed_token_ids=allowed)["token_ids"]
    assert tokens == [allowed[i] for i in logits_behind(tokens, reference)[:, allowed].argmax(1)]


def test_min_tokens_holds_back_a_biased_end(complete):
    options = {"logit_bias": {EOS: 100}, "ignore_eos": False}
    assert complete(**options)["token_ids"] == [EOS]
    assert complete(min_tokens=5, **options)["token_ids"].index(EOS) == 5


def test_stop_strings_and_bad_words(server, complete):
    a, b = server.post("/tokenize", {"prompt": "ab"}).json()["tokens"]
    bias = {a: 100, b: 50}
    stopped = complete(logit_bias=bias, stop="aaa", include_stop_str_in_output=True)
    assert (stopped["text"], stopped["finish_reason"]) == ("aaa", "stop")
    assert complete(logit_bias=bias, bad_words=["aaa"], max_tokens=6)["text"] == "aabaab"


@pytest.mark.parametrize("compression", [None, recent(0.5)])
def test_structured_output(complete, compression):
    pattern = r"[0-9]{3}-[a-f]{4}"
    choice = complete(
        structured_outputs={"regex": pattern}, ignore_eos=False, kv_compression=compression
    )
    assert choice.get("kv_compression", {}).get("applied", False) == bool(compression)
    assert re.fullmatch(pattern, choice["text"])
