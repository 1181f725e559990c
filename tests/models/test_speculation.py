"""Speculation changes no greedy answer. Without a GPU it runs in Triton's interpreter, slowly."""

import json

import pytest

from tests.support import models, replay, variants
from tests.support.models import random_tokens
from tests.support.servers import all_at_once

ENTRIES = {"report": "entries"}
COUNTS = ("vllm:spec_decode_num_accepted_tokens_total", "vllm:spec_decode_num_draft_tokens_total")
# So few tokens that the answers repeat themselves, and a look-up in them is right at times.
REPETITIVE = {"allowed_token_ids": [10, 20]}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Three layers, so that a draft layer's long blocks have slots to spare."""
    config = models.llama(kv_heads=1)
    config.num_hidden_layers = 3
    return variants.save_predictable(config, tmp_path_factory.mktemp("predictable"))


@pytest.fixture(scope="module")
def unhurried(start, model):
    with start("unhurried", model) as server:
        yield server


@pytest.fixture(
    scope="module",
    params=[
        "eagle",
        *(pytest.param(each, marks=pytest.mark.extra_model) for each in ("ngram", "mtp")),
    ],
)
def drafting(request, start, model, tmp_path_factory):
    """A server, and what to add to its requests."""
    method, folder = request.param, tmp_path_factory.mktemp(request.param)
    config = {"method": method, "num_speculative_tokens": 3}
    if method == "ngram":
        config |= {"prompt_lookup_min": 1, "prompt_lookup_max": 3}
    elif method == "eagle":
        config["model"] = variants.save_eagle(model, folder)
    else:
        model, config["num_speculative_tokens"] = variants.save_with_mtp(model, folder), 1
    arguments = ["--speculative-config", json.dumps(config)]
    with start(method, model, *arguments, gpu_runner=True) as server:
        yield server, REPETITIVE if method == "ngram" else {}


def assert_same(one, other):
    replay.assert_same(one, other)
    assert (one.report or {}).get("positions") == (other.report or {}).get("positions")


def test_answers_are_those_without_speculation(drafting, unhurried):
    """In one batch: plain, in segments, and under a cap that evicts twice while it decodes."""
    api, extra = drafting
    capped = {
        "max_entries": 64,
        "evict_to": 48,
        "window": 4,
        "keep_prompt": False,
        **ENTRIES,
        "evict_at": -1,
    }
    asked = [
        (random_tokens(20, seed=1), None),
        (random_tokens(100, seed=2), {"ratio": 0.5, "segment": 64, **ENTRIES, "evict_at": -1}),
        (random_tokens(55, seed=3), capped),
    ]
    answers = all_at_once(3, lambda i: api.generate(*asked[i], 30, **extra))
    assert [answer.report["evictions"] for answer in answers[1:]] == [2, 2]
    for question, answer in zip(asked, answers, strict=True):
        assert_same(answer, unhurried.generate(*question, 30, **extra))
    accepted, drafted = api.metrics(*COUNTS)
    assert 10 <= accepted <= drafted - 10
    assert api.usage_when_idle() == 0


def test_drafts_stop_at_the_border_from_which_an_answer_goes_back(drafting, unhurried):
    api, extra = drafting
    options = {"ratio": 0.5, "segment": 64, "evict_at": "auto", "evict_generated": True, **ENTRIES}
    asked = random_tokens(505, seed=7), options, 14
    answer = api.generate(*asked, **extra)
    assert answer.report["tokens"] == 256
    assert_same(answer, unhurried.generate(*asked, **extra))


def test_second_question_reuses_the_documents_arenas(drafting, unhurried):
    api, extra = drafting
    document, options = random_tokens(100, seed=4), {"ratio": 0.5, "evict_at": 96, **ENTRIES}
    api.generate(document + random_tokens(10, seed=5), options, 1)
    asked = document + random_tokens(10, seed=6), options, 6
    answer = api.generate(*asked, **extra)
    assert answer.report["reused_tokens"] == 96
    assert_same(answer, unhurried.generate(*asked, **extra))
