"""One server's life, from its start to its end. It has a key and drains, as in the manifests."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace

import psutil
import pytest
import requests

from probkv_vllm.options.presets import PRESETS
from probkv_vllm.server.liveness import LIVENESS
from tests.server.calls import BODIES, get, post, report_of
from tests.support.models import random_tokens
from tests.support.servers import FORKED, Server, running

OPERATOR = {"presets": {"shaky": {"proposal": "fickle", "ratio": 0.5, "min_prompt_tokens": 1}}}
# A stream of minutes, unless its client hangs up.
BACKLOG = {"prompt": [random_tokens(2000, seed) for seed in range(200)], "max_tokens": 500}


@dataclass(frozen=True)
class Pod:
    api: Server
    frontend: psutil.Process
    engine: psutil.Process

    @contextmanager
    def hung(self):
        self.engine.suspend()
        try:
            yield
        finally:
            self.engine.resume()

    def probe(self, route, timeout_s=60):
        return get(self.api, f"{route}?timeout_s={timeout_s}").status_code

    @contextmanager
    def streaming(self, **body):
        """The lines of a completion, after its first token."""
        body |= {"stream": True, "ignore_eos": True}
        with self.api.post("/v1/completions", body, stream=True) as response:
            lines = filter(None, response.iter_lines())
            next(lines)
            yield lines


@pytest.fixture(scope="module")
def pod(tiny_llama, outside_proposals, logs):
    arguments = ["--dtype=float32", "--num-gpu-blocks-override=520", "--max-num-seqs=2"]
    arguments += ["--enable-sleep-mode", "--shutdown-timeout=120"]
    arguments += ["--additional-config", json.dumps({"probkv": OPERATOR})]
    env = FORKED | outside_proposals | {"VLLM_API_KEY": "secret"}
    with running(tiny_llama, *arguments, env=env, log=logs / "pod.log") as server:
        log = (logs / "pod.log").read_text()
        pids = (re.search(rf"\({name} pid=(\d+)", log)[1] for name in ("APIServer", "EngineCore"))
        yield Pod(replace(server, api_key="secret"), *(psutil.Process(int(pid)) for pid in pids))


def test_the_first_failure_of_a_proposal_raises_a_series_that_was_at_zero(pod):
    def failures():
        series = r'^probkv:outcomes_total.*preset="(\w+)",reason_code="proposal_failed"} (.*)'
        found = re.findall(series, get(pod.api, "/metrics").text, re.MULTILINE)
        return [(preset, float(count)) for preset, count in found]

    zeros = dict.fromkeys([*PRESETS, "shaky"], 0)
    assert failures() == list(zeros.items())
    assert pod.api.generate(random_tokens(400), "shaky").report["reason_code"] == "proposal_failed"
    assert failures() == list((zeros | {"shaky": 1}).items())


def test_of_all_its_routes_only_these_answer_without_the_key(pod, logs):
    listed = re.findall(r"Route: (\S+), Methods: ([A-Z, ]+)", (logs / "pod.log").read_text())
    routes = {(verb, path) for path, verbs in listed for verb in verbs.split(", ")}
    assert {("POST", "/invocations"), ("POST", "/generative_scoring"), ("POST", "/sleep")} < routes

    def is_open(verb, path):
        return requests.request(verb, pod.api.url + path, timeout=60).status_code != 401

    assert {path for verb, path in routes if is_open(verb, path)} == {
        *("/health", "/health_generate", "/health_live", "/ping"),
        *("/metrics", "/load", "/version", "/docs", "/openapi.json"),
    }


def test_sagemakers_route_generates_only_with_the_key(pod):
    body = BODIES["/v1/completions"] | {"kv_compression": 0.5}
    assert report_of(post(pod.api, "/invocations", **body))["applied"]
    assert post(replace(pod.api, api_key="wrong"), "/invocations", **body).status_code == 401


def test_liveness_fails_while_the_engine_hangs_though_vllms_health_passes(pod):
    with pod.hung():
        assert (pod.probe("/health"), pod.probe(LIVENESS, timeout_s=0.1)) == (200, 503)
    assert pod.probe(LIVENESS) == 200


def test_liveness_outwaits_a_step_that_is_too_slow_for_readiness(pod):
    with ThreadPoolExecutor(1) as kubelet, pod.hung():
        liveness = kubelet.submit(pod.probe, LIVENESS)
        assert pod.probe("/health_generate", timeout_s=0.5) == 503
        assert not liveness.done()
    assert liveness.result() == 200


def test_liveness_does_not_queue_behind_prefills(pod):
    with pod.streaming(**BACKLOG):
        assert pod.probe(LIVENESS) == 200
        assert pod.api.metric("vllm:num_requests_waiting") > 0
    pod.api.usage_when_idle()


@pytest.mark.parametrize(("stop", "go"), [("/pause", "/resume"), ("/sleep?level=1", "/wake_up")])
def test_an_engine_at_rest_is_alive_but_not_ready_and_can_still_hang(pod, stop, go):
    assert pod.api.post(stop).ok
    try:
        assert (pod.probe(LIVENESS), pod.probe("/health_generate")) == (200, 503)
        with pod.hung():
            assert pod.probe(LIVENESS, timeout_s=0.1) == 503
        assert pod.probe(LIVENESS) == 200
    finally:
        assert pod.api.post(go).ok


def test_at_the_end_a_running_request_finishes_with_its_report(pod):
    """The last test, as it ends the server."""
    body = {"prompt": random_tokens(400), "max_tokens": 200, "kv_compression": 0.5}
    with pod.streaming(**body) as lines:
        pod.frontend.terminate()
        *_, last, done = lines
    (choice,) = json.loads(last.removeprefix(b"data: "))["choices"]
    assert (choice["finish_reason"], done) == ("length", b"data: [DONE]")
    assert choice["kv_compression"]["applied"]
