"""One client does not learn from a report what another has sent."""

import json
import random
import re

import pytest

from tests.server.calls import TEXT, post, report_of

KEYS = ("reused", "reused_tokens")
BATCH = "/v1/chat/completions/batch"
STREAMING = ("/v1/completions", "/v1/chat/completions", "/v1/responses", "/v1/messages")
WAYS = [(BATCH, False), *((route, stream) for route in STREAMING for stream in (False, True))]


def reuse(server, route, stream, **fields):
    """What the report says of it, wherever in the reply that is."""
    messages = [{"role": "user", "content": TEXT}]
    if route in (BATCH, "/v1/messages"):
        fields |= {"messages": [messages] if route == BATCH else messages, "max_tokens": 2}
    options = {"ratio": 0.5, "seed": random.Random(f"{route}{stream}").randrange(2**31)}
    response = post(server, route, stream=stream, kv_compression=options, **fields)
    assert response.status_code == 200, response.text
    return [json.loads(re.search(rf'"{key}":(\w+)', response.text)[1]) for key in KEYS]


@pytest.mark.parametrize(("route", "stream"), WAYS)
def test_a_hit_is_hidden_but_counted(operator_server, route, stream):
    assert reuse(operator_server, route, stream) == [None, None]
    hits = operator_server.metric("probkv:packed_cache_hits_total")
    assert reuse(operator_server, route, stream) == [None, None]
    assert operator_server.metric("probkv:packed_cache_hits_total") == hits + 1


@pytest.mark.parametrize(("route", "stream"), WAYS)
def test_a_client_with_a_salt_sees_its_own_hits(operator_server, route, stream):
    miss, hit = (reuse(operator_server, route, stream, cache_salt="mine") for _ in range(2))
    assert (miss, hit[0]) == ([False, 0], True)
    assert hit[1] > len(TEXT) / 2


@pytest.mark.parametrize(("route", "stream"), WAYS)
def test_an_operator_may_show_them_to_all(server, route, stream):
    assert [reuse(server, route, stream)[0] for _ in range(2)] == [False, True]


@pytest.mark.parametrize(
    "fields",
    [{"use_beam_search": True}, {"kv_compression": {"ratio": 0.5, "report": "entries"}}],
    ids=["beams", "entries"],
)
def test_reports_that_take_another_way_hide_it_too(operator_server, fields):
    report = report_of(post(operator_server, **fields))
    assert [report[key] for key in KEYS] == [None, None]
