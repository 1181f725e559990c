import json
import math

import openai
import pytest

from probkv_vllm.options import ServerOptions
from probkv_vllm.protocol import frontend
from tests.server.calls import ANTHROPIC, BODIES, TEXT, post, post_text, refusal_of, report_of
from tests.support.models import random_tokens
from tests.support.options import recent


@pytest.mark.parametrize("route", BODIES)
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("value", "words"),
    [
        ({"ratoi": 0.5}, "Did you mean ratio?"),
        ({"ratio": 0.5, "preset": "papr"}, "Did you mean paper?"),
        (float("nan"), "got NaN"),
        ({"bits": 2}, "got 2"),
        (75, "send 0.75"),
        ({"ratio": 0.5, "budget": 8}, "not both"),
        ({"scope": "head"}, "needs one of ratio, budget and max_entries"),
        ({"max_entries": 64, "window": "all"}, "finite window"),
        # These two show only once the prompt is known.
        ({"ratio": 0.5, "evict_at": 5000}, "inside the prompt"),
        ({"budget": 8, "evict_at": 50, "evict_from": 50}, "must be below evict_at"),
    ],
)
def test_bad_options_get_a_400_even_in_a_stream(server, route, stream, value, words):
    assert words in refusal_of(post(server, route, stream=stream, kv_compression=value))


def test_the_openai_client_reads_the_error(server):
    with pytest.raises(openai.BadRequestError) as error:
        server.generate(TEXT, 75)
    assert (error.value.type, error.value.param) == ("BadRequestError", "kv_compression")


def test_one_bad_prompt_stops_a_batch_before_any_work(server):
    before = server.metric("vllm:prompt_tokens_total")
    response = post(server, prompt=[TEXT, "short"], kv_compression={"ratio": 0.5, "evict_at": 99})
    assert "inside the prompt" in refusal_of(response)
    server.usage_when_idle()
    assert server.metric("vllm:prompt_tokens_total") == before


@pytest.mark.parametrize("stream", [False, True])
def test_a_request_that_can_never_fit_is_refused(server, stream):
    response = post(server, prompt=random_tokens(8000), stream=stream, kv_compression=recent(0.1))
    assert "blocks at its peak" in refusal_of(response)


def test_no_limit_on_the_output_does_not_hide_a_mistake(server):
    """Cutting the answer short of its first eviction would serve it uncompressed."""
    options = {"max_entries": 2048, "window": 300}
    response = post(server, "/v1/chat/completions", max_tokens=None, kv_compression=options)
    assert "window may be at most 256" in refusal_of(response)


def test_entries_of_many_choices_are_refused(server):
    options = {"budget": 300, "report": "entries", "evict_at": -1}
    response = post(server, n=1000, temperature=1, kv_compression=options)
    assert "over all choices" in refusal_of(response)


@pytest.mark.parametrize(
    "options",
    [
        {"window": 10**18},
        {"pooling": 10**18 + 1},
        {"ratio": None, "budget": 10**18},
        {"max_entries": 10**18},
        {"evict_from": 2**63 - 1},
        {"seed": -(2**63)},
        {"ratio": 1 - 1e-16},
        {"ratio": 1e-300},
        *({"proposal_temperature": value} for value in (1e-300, 1e300)),
        *({"weight_temperature": value} for value in (1e-300, 1e300)),
    ],
    ids=str,
)
@pytest.mark.parametrize("sampler", ["priority", "multinomial"])
def test_extreme_values_give_a_finite_answer(server, options, sampler):
    compression = {"ratio": 0.5, "sampler": sampler, "report": "entries", **options}
    answer = server.generate(TEXT, compression, max_tokens=2)
    weights = [w for layer in answer.report.get("log_weights", []) for head in layer for w in head]
    assert all(map(math.isfinite, answer.logprobs + weights))


@pytest.mark.parametrize("depth", [100, 900, 100_000])
@pytest.mark.parametrize("route", ["/v1/completions", "/v1/messages"])
def test_deep_nesting_is_refused(server, route, depth):
    body = json.dumps({"model": server.model, **BODIES.get(route, ANTHROPIC)})
    nested = '{"ratio":' * depth + "0.5" + "}" * depth
    response = post_text(server, route, f'{body[:-1]}, "kv_compression": {nested}}}')
    assert response.status_code == 400


def test_the_field_is_read_whatever_the_case_of_the_content_type(server):
    body = json.dumps({"model": server.model, **ANTHROPIC, "kv_compression": 75})
    response = post_text(server, "/v1/messages", body, kind="Application/JSON")
    assert response.status_code == 400
    assert "send 0.75" in response.text


@pytest.mark.parametrize("forged", ["{", ServerOptions().ask(0.5).model_dump_json()], ids=len)
def test_a_client_cannot_write_to_the_engine_directly(server, forged):
    assert "internal" in refusal_of(post(server, vllm_xargs={frontend.ASK: forged}))
    assert report_of(post(server, kv_compression=0.5))["applied"]


def test_the_field_may_not_be_given_twice(server):
    response = post(server, kv_compression=0.5, vllm_xargs={"kv_compression": 0.6})
    assert "Give only one" in refusal_of(response)


@pytest.mark.parametrize("route", ["/v1/completions", "/v1/chat/completions"])
def test_beam_search_refuses_compression(server, route):
    response = post(server, route, use_beam_search=True, kv_compression=0.5)
    assert "beam search" in refusal_of(response)


def test_an_empty_prompt_gets_vllms_own_error(server):
    assert "kv_compression" not in refusal_of(post(server, prompt="", kv_compression=0.5))
