"""A running `vllm serve`, as the tests talk to it."""

import os
import subprocess
import sys
import time
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from pathlib import Path

import openai
import requests
import torch
from prometheus_client.parser import text_string_to_metric_families

from probkv_vllm.tools.launch import serve
from tests.support.forking import Fork

FORKED = {"OMP_NUM_THREADS": "1", "VLLM_WORKER_MULTIPROC_METHOD": "fork"}
"""With one thread a CPU's engine can be forked, and shares the frontend's imports and memory."""
# Development mode adds /reset_prefix_cache and the scale-out routes.
_ENV = {"VLLM_SERVER_DEV_MODE": "1", "VLLM_NO_USAGE_STATS": "1"}
# Or else cuDNN rounds a float32 image's convolution to ten bits.
_ENV |= {"NVIDIA_TF32_OVERRIDE": "0"}
# Given bytes, vLLM measures no free memory, which the other tests on a GPU would disturb.
_SHARED_GPU = ["--gpu-memory-utilization=0.02", f"--kv-cache-memory-bytes={2**28}"]
_ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Answer:
    tokens: list[int]
    logprobs: list[float]
    report: dict | None


@dataclass(frozen=True)
class Server:
    url: str
    model: str
    api_key: str = "none"

    @cached_property
    def client(self):
        # vLLM closes a connection that has idled for five seconds, perhaps just as it is reused.
        fresh = {"Connection": "close"}
        return openai.OpenAI(
            base_url=f"{self.url}/v1",
            api_key=self.api_key,
            max_retries=0,
            timeout=300,
            default_headers=fresh,
        )

    def post(self, route, body=None, **options):
        headers = {"Authorization": f"Bearer {self.api_key}"}
        return requests.post(self.url + route, json=body, headers=headers, timeout=300, **options)

    def generate(self, prompt, compression=None, max_tokens=8, **extra):
        """Exactly `max_tokens` greedy tokens after a prompt of text or token ids."""
        extra |= {"kv_compression": compression, "ignore_eos": True, "return_token_ids": True}
        choice = self.client.completions.create(
            model=self.model,
            prompt=prompt,
            max_tokens=max_tokens,
            temperature=0,
            logprobs=0,
            extra_body=extra,
        ).choices[0]
        report = choice.model_extra.get("kv_compression")
        return Answer(choice.token_ids, choice.logprobs.token_logprobs, report)

    def chat(self, messages, compression=None, max_tokens=8):
        """The same after pairs of a role and its texts and PIL images; and the prompt's tokens."""
        extra = {"kv_compression": compression, "ignore_eos": True, "return_token_ids": True}
        response = self.client.chat.completions.create(
            model=self.model,
            messages=[{"role": role, "content": [*map(_part, parts)]} for role, parts in messages],
            max_tokens=max_tokens,
            temperature=0,
            logprobs=True,
            extra_body=extra,
        )
        choice = response.choices[0]
        logprobs = [token.logprob for token in choice.logprobs.content]
        report = choice.model_extra.get("kv_compression")
        return response.prompt_token_ids, Answer(choice.token_ids, logprobs, report)

    def metrics(self, *names, **labels):
        """From one scrape, the sum of each metric's samples that have these labels."""
        text = requests.get(f"{self.url}/metrics", timeout=60).text
        wanted = "\n".join(line for line in text.splitlines() if line.startswith(names))
        samples = [
            sample
            for family in text_string_to_metric_families(wanted)
            for sample in family.samples
            if labels.items() <= sample.labels.items()
        ]
        return [sum(sample.value for sample in samples if sample.name == name) for name in names]

    def metric(self, name, **labels):
        return self.metrics(name, **labels)[0]

    def usage_when_idle(self):
        """vLLM's cache gauge, once no request is left."""
        for _ in range(600):
            *busy, usage = self.metrics(
                "vllm:num_requests_running", "vllm:num_requests_waiting", "vllm:kv_cache_usage_perc"
            )
            if not any(busy):
                return usage
            time.sleep(0.1)
        raise TimeoutError("the server still has requests")


def _part(part):
    if isinstance(part, str):
        return {"type": "text", "text": part}
    part.save(png := BytesIO(), "PNG")
    url = f"data:image/png;base64,{b64encode(png.getvalue()).decode()}"
    return {"type": "image_url", "image_url": {"url": url}}


def _with_the_tests(env):
    return os.pathsep.join(filter(None, [str(_ROOT), env.get("PYTHONPATH")]))


def can_fork(env):
    """Other servers start as a user's do: with several threads, or on a GPU."""
    return env.get("OMP_NUM_THREADS") == "1" and not torch.cuda.is_available()


@contextmanager
def running(model, *arguments, log, api_key=None, env=None, shows_reuse=True, **options):
    """`log` is a path, which keeps the server's output for reading after a failure."""
    env = _ENV | (env or {})
    env["PYTHONPATH"] = _with_the_tests(os.environ | env)
    arguments = [*map(str, arguments), *(["--api-key", api_key] if api_key else [])]
    if not any(each.startswith("--worker-extension-cls") for each in arguments):
        arguments.append("--worker-extension-cls=tests.support.arenas.Recorder")
    if shows_reuse:
        arguments.append("--enable-prompt-tokens-details")
    if torch.cuda.is_available():
        arguments = [*_SHARED_GPU, *arguments]
    if can_fork(env):
        options.setdefault("popen", Fork)
    with (
        log.open("w+b") as output,
        serve(model, arguments, env=env, log=output, timeout=900, **options) as url,
    ):
        yield Server(url, model, api_key or "none")


def run_module(name, *arguments, cwd, env):
    """`python -m`, for a program that uses vLLM. It must succeed."""
    popen, log = Fork if can_fork(env) else subprocess.Popen, cwd / "output.log"
    env = os.environ | _ENV | env
    env["PYTHONPATH"] = _with_the_tests(env)
    with log.open("wb") as output:
        command = [sys.executable, "-m", name, *arguments]
        program = popen(command, env=env, cwd=cwd, stdout=output, stderr=output)
        assert program.wait(900) == 0, log.read_text()[-9000:]


def watch(server, send, *names):
    """Send requests, and sample gauges until they are answered. Returns answers and samples."""
    with ThreadPoolExecutor(1) as sender:
        answers, samples = sender.submit(send), []
        while not answers.done():
            samples.append(server.metrics(*names))
            time.sleep(0.01)
        return answers.result(), samples


def all_at_once(count, send):
    with ThreadPoolExecutor(count) as clients:
        return list(clients.map(send, range(count)))
