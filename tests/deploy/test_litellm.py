"""The real LiteLLM proxy, with the shipped config, in front of a server that has an API key."""

import json
import os
import re
import subprocess
import time
from dataclasses import replace

import pytest

from tests.deploy.project import ROOT, program
from tests.server.calls import ANTHROPIC, BODIES, post, refusal_of

CHAT, COMPLETIONS, MESSAGES = "/v1/chat/completions", "/v1/completions", "/v1/messages"
ROUTES = [(route, stream) for route in (*BODIES, MESSAGES) for stream in (False, True)]
# LiteLLM builds these replies anew, from the fields that it knows.
WITHOUT_REPORT = {(COMPLETIONS, True), (MESSAGES, False), (MESSAGES, True)}
OFFLINE = ("LITELLM_LOCAL_MODEL_COST_MAP", "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS")


@pytest.fixture(scope="module")
def gateway(operator_server, logs):
    env = os.environ | dict.fromkeys(OFFLINE, "True") | {"LITELLM_MASTER_KEY": "sk-gateway"}
    env |= {"PROBKV_URL": f"{operator_server.url}/v1", "VLLM_API_KEY": operator_server.api_key}
    command = [program("litellm"), "--config", ROOT / "deploy/litellm/config.yaml"]
    command += ["--host", "127.0.0.1", "--port", "0"]
    log, model = logs / "litellm.log", f"probkv/{operator_server.model}"
    with (
        log.open("wb") as output,
        subprocess.Popen(command, env=env, cwd=logs, stdout=output, stderr=output) as proxy,
    ):
        try:
            url = address(proxy, log)
            yield replace(operator_server, url=url, model=model, api_key="sk-gateway")
        finally:
            proxy.kill()


def address(proxy, log):
    for _ in range(3000):
        if found := re.search(r"running on (http://\S+) ", log.read_text()):
            return found[1]
        assert proxy.poll() is None, log.read_text()
        time.sleep(0.2)
    raise TimeoutError(log.read_text())


def ask(server, route, stream, preset="", **fields):
    body = BODIES.get(route, ANTHROPIC) | fields
    return post(server, route, model=server.model + preset, stream=stream, **body)


def reports_in(response):
    """From where the manual says that they are."""
    assert response.ok, response.text
    lines = (line.removeprefix("data: ") for line in response.content.decode().split("\n"))
    for body in (json.loads(line) for line in lines if line.startswith("{")):
        if body.get("type") in ("response.created", "response.in_progress"):
            continue  # These repeat the request's own field.
        (holder,) = body.get("choices") or [body.get("response", body)]
        if body.get("object") == "chat.completion":
            holder = holder.get("provider_specific_fields", holder)
        if report := holder.get("kv_compression"):
            yield report


@pytest.mark.parametrize(("route", "stream"), ROUTES)
@pytest.mark.parametrize(
    ("asked", "preset"),
    [
        ({"preset": ":tight"}, "tight"),
        ({"kv_compression": {"preset": "recent", "seed": 7}}, "recent"),
    ],
    ids=["by name", "by field"],
)
def test_the_choice_reaches_the_server_and_its_report_comes_back(
    gateway, operator_server, route, stream, asked, preset
):
    (direct,) = reports_in(ask(operator_server, route, stream, **asked))
    before = operator_server.metric("probkv:outcomes_total", preset=preset)
    reports = list(reports_in(ask(gateway, route, stream, **asked)))
    assert operator_server.metric("probkv:outcomes_total", preset=preset) == before + 1
    assert direct["applied"]
    assert reports == ([] if (route, stream) in WITHOUT_REPORT else [direct])


@pytest.mark.parametrize(("route", "stream"), ROUTES)
def test_a_request_opts_out_of_the_default(gateway, operator_server, route, stream):
    before = operator_server.metric("probkv:requests_total")
    assert ask(gateway, route, stream, kv_compression=False).ok
    assert operator_server.metric("probkv:requests_total") == before


@pytest.mark.parametrize(("route", "stream"), ROUTES)
def test_a_refusal_comes_back_in_the_servers_words(gateway, route, stream):
    assert "For 75%, send 0.75." in refusal_of(ask(gateway, route, stream, kv_compression=75))


@pytest.mark.parametrize("route", BODIES)
def test_a_cache_salt_reaches_the_server(gateway, route):
    (report,) = reports_in(ask(gateway, route, False, kv_compression=0.5, cache_salt=route[4:8]))
    assert report["reused"] is False


def test_a_mark_on_a_message_reaches_the_server(gateway):
    messages = [{"role": "user", "content": "Hello", "kv_compression": 7}]
    assert "messages[0].kv_compression" in refusal_of(post(gateway, CHAT, messages=messages))
