"""Every route that generates text honours the field or refuses it."""

import json
from functools import partial

import pytest
from fastapi import FastAPI, UploadFile
from fastapi.testclient import TestClient
from vllm.exceptions import VLLMValidationError

from probkv_vllm.server.routes import MESSAGES, guard
from tests.server.calls import ANTHROPIC, BODIES, TEXT, get, post, refusal_of, report_of

FLAG = "--attention-backend probkv"


def compressed(server):
    return server.metric("probkv:requests_total", outcome="applied")


@pytest.mark.parametrize("stream", [False, True])
def test_anthropics_route_honours_the_field(server, stream):
    before = compressed(server)
    response = post(server, MESSAGES, **ANTHROPIC, stream=stream, kv_compression={"ratio": 0.5})
    assert response.status_code == 200
    assert compressed(server) == before + 1
    events = [line.removeprefix("data: ") for line in response.text.splitlines() if "{" in line]
    (reporting,) = (event for event in map(json.loads, events) if "kv_compression" in event)
    assert reporting["type"] == ("message_delta" if stream else "message")
    assert reporting["kv_compression"]["applied"]


@pytest.mark.parametrize("stream", [False, True])
def test_anthropics_route_refuses_in_its_own_shape(server, stream):
    options = {"ratio": 0.5, "evict_at": 5000}
    response = post(server, MESSAGES, **ANTHROPIC, stream=stream, kv_compression=options)
    assert "inside the prompt" in refusal_of(response)
    assert response.json()["type"] == "error"


def test_a_form_with_the_field_is_refused():
    """As on the audio routes, which only a model that probkv refuses would have."""
    app = FastAPI()
    guard(app)

    @app.post("/v1/audio/transcriptions")
    def transcribe(file: UploadFile):
        return file.size

    send = partial(TestClient(app).post, "/v1/audio/transcriptions", files={"file": b"sound"})
    assert send().json() == 5
    with pytest.raises(VLLMValidationError, match="not supported on /v1/audio"):
        send(data={"kv_compression": "0.5"})


def test_tokens_can_be_counted_with_a_requests_own_body(server):
    response = post(server, "/tokenize", prompt=TEXT, kv_compression=0.5)
    assert response.json()["count"] == len(TEXT)


@pytest.mark.parametrize("route", [*BODIES, MESSAGES])
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    "field",
    [{"kv_compression": 0.5}, {"kv_compression": 75}, {"vllm_xargs": {"kv_compression": 0.5}}],
    ids=str,
)
def test_without_the_flag_the_field_gets_a_400_that_names_it(plain_server, route, stream, field):
    body = BODIES.get(route, ANTHROPIC)
    assert FLAG in refusal_of(post(plain_server, route, **body, stream=stream, **field))


@pytest.mark.parametrize("route", BODIES)
@pytest.mark.parametrize("value", [None, False])
def test_without_the_flag_a_request_for_no_compression_is_served(plain_server, route, value):
    assert report_of(post(plain_server, route, kv_compression=value)) is None


def test_without_the_flag_nothing_else_shows(plain_server):
    assert "probkv:" not in get(plain_server, "/metrics").text
    assert "kv_compression" not in get(plain_server, "/openapi.json").text
    assert get(plain_server, "/health_live").status_code == 404
    assert post(plain_server, model=f"{plain_server.model}:paper").status_code == 404
