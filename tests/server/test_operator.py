"""A server with a default, presets, limits, an API key, and a pool of only 2,048 tokens."""

from dataclasses import replace

import pytest

from tests.server.calls import ANTHROPIC, BODIES, TEXT, chat_report, post, refusal_of, report_of
from tests.support.models import random_tokens

POOL_TOKENS = 2048


@pytest.mark.parametrize("route", BODIES)
def test_the_default_applies_to_a_request_that_says_nothing(operator_server, route):
    assert report_of(post(operator_server, route))["ratio"] == pytest.approx(0.5, abs=0.01)


def test_the_default_applies_to_anthropics_route(operator_server):
    before = operator_server.metric("probkv:requests_total", outcome="applied")
    assert post(operator_server, "/v1/messages", **ANTHROPIC).status_code == 200
    assert operator_server.metric("probkv:requests_total", outcome="applied") == before + 1


def test_the_default_leaves_a_short_chat_alone(operator_server):
    report = chat_report(operator_server, [{"role": "user", "content": "Hello"}], None)
    assert not report["applied"]
    assert "min_prompt_tokens (256)" in report["reason"]


@pytest.mark.parametrize("value", [False, 0])
def test_a_request_can_turn_the_default_off(operator_server, value):
    assert report_of(post(operator_server, kv_compression=value)) is None


def test_the_default_steps_aside_for_beam_search(operator_server):
    before = operator_server.metric("probkv:entries_kept_total")
    choices = post(operator_server, use_beam_search=True, n=2).json()["choices"]
    assert ["beam search" in c["kv_compression"]["reason"] for c in choices] == [True, True]
    assert operator_server.metric("probkv:entries_kept_total") == before


def test_the_default_steps_aside_where_only_a_plain_request_fits(operator_server):
    """With prompt logprobs there are no segments, and the prompt must fit beside its arena."""
    report = report_of(post(operator_server, prompt=random_tokens(1900), prompt_logprobs=0))
    assert not report["applied"]
    assert "at its peak" in report["reason"]


@pytest.mark.parametrize("route", BODIES)
def test_the_models_name_selects_a_preset(operator_server, route):
    options = report_of(post(operator_server, route, model=f"{operator_server.model}:Tight"))[
        "options"
    ]
    assert (options["ratio"], options["scope"]) == (0.8, "global")


def test_a_wrong_preset_is_a_400_and_a_wrong_model_a_404(operator_server):
    response = post(operator_server, model=f"{operator_server.model}:tigt")
    assert "Did you mean tight?" in refusal_of(response)
    assert post(operator_server, model="nobody:tight").status_code == 404


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"ratio": 0.95}, "max_ratio"),
        ({"budget": 5}, "max_ratio"),
        ({"preset": "recent", "window": 129}, "max_window"),
    ],
)
def test_the_operators_limits_hold(operator_server, options, limit):
    assert limit in refusal_of(post(operator_server, kv_compression=options))


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("value", [None, False])
def test_a_request_larger_than_the_pool_is_refused(operator_server, stream, value):
    response = post(operator_server, prompt=TEXT * 12, stream=stream, kv_compression=value)
    assert "cannot fit" in refusal_of(response)


def test_a_prompt_of_twice_the_pool_is_served_in_segments(operator_server):
    report = operator_server.generate(random_tokens(2 * POOL_TOKENS), 0.75).report
    assert report["ratio"] == pytest.approx(0.75, abs=0.001)
    assert report["options"]["max_entries"] is None


def test_automatic_point_gives_way_where_only_a_later_one_fits(operator_server):
    body = {"prompt": random_tokens(1200), "logit_bias": {257: 100}}
    body |= {"kv_compression": {"preset": "tight", "min_prompt_tokens": "unset"}}
    short, long = (report_of(post(operator_server, max_tokens=n, **body)) for n in (800, 1500))
    assert (short["reason_code"], long["tokens"]) == ("short_prompt", 1024)


def test_each_preset_is_listed_as_a_model(operator_server):
    name = operator_server.model
    listed = [card.id for card in operator_server.client.models.list()]
    assert listed == [name, f"{name}:tight", f"{name}:capped"]


def test_the_field_may_be_a_presets_name(operator_server):
    assert report_of(post(operator_server, kv_compression="tight"))["options"]["ratio"] == 0.8


def test_a_rolling_preset_serves_a_prompt_larger_than_the_pool(operator_server):
    response = post(operator_server, model=f"{operator_server.model}:capped", prompt=TEXT * 8)
    assert report_of(response)["evictions"] > 1


def test_an_output_with_no_limit_gets_what_the_pool_has_left(operator_server):
    request = {
        "messages": [{"role": "user", "content": "x" * 2000}],
        "ignore_eos": True,
        "kv_compression": False,
    }
    answer = post(operator_server, "/v1/chat/completions", max_tokens=None, **request).json()
    # The last token is never fed to the model.
    assert answer["usage"]["total_tokens"] == POOL_TOKENS + 1
    one_more = answer["usage"]["completion_tokens"] + 1
    response = post(operator_server, "/v1/chat/completions", max_tokens=one_more, **request)
    assert "cannot fit" in refusal_of(response)


def test_a_compressed_output_with_no_limit_is_admitted(operator_server):
    end = 257
    response = post(
        operator_server,
        "/v1/responses",
        max_output_tokens=None,
        logit_bias={end: 100},
        kv_compression=0.5,
    )
    assert report_of(response)["applied"]


@pytest.mark.parametrize("route", [*BODIES, "/v1/messages"])
def test_the_api_key_is_checked_before_the_field(operator_server, route):
    stranger = replace(operator_server, api_key="wrong")
    assert post(stranger, route, kv_compression=75).status_code == 401
