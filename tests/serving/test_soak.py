"""Mixed traffic in a pool that is too small for it. `--soak 2000` runs the long form."""

import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from threading import Event

import psutil
import pytest
import torch

from tests.support import replay
from tests.support.models import random_tokens

CLIENTS = 100
DOCUMENTS = [random_tokens(570, seed=400 + number) for number in range(4)]
KINDS = [
    False,
    {"ratio": 0.75, "evict_at": -1},
    {"ratio": 0.75, "segment": 48, "evict_at": -1},
    {"ratio": 0.75, "segment": 48, "preset": "documents", "evict_at": -1},
    {"ratio": 0.75, "preset": "recent"},
    {"ratio": 0.5, "evict_at": 40},
    {"budget": 24, "evict_from": 16, "scope": "global", "evict_at": -1},
    {"ratio": 0.6, "sampler": "multinomial", "evict_at": -1},
    {"ratio": 0.6, "preset": "topk_snapkv"},
    {"max_entries": 96},
    {"preset": "compact", "segment": 48, "evict_at": -1},
    {"preset": "compact", "max_entries": 96},
    {"ratio": 0.75, "segment": 48, "evict_at": -1, "evict_from": 16},
    {"ratio": 0.75, "segment": 48, "evict_at": -1, "evict_from": 16, "bits": 4},
    {"ratio": 0.75, "segment": 48, "evict_at": -1, "when": "needed"},
    {"ratio": 0.75, "segment": 64, "evict_at": "auto", "evict_generated": True},
    {"ratio": 0.75, "segment": 64, "evict_at": 100, "evict_generated": True},
]


@dataclass(frozen=True)
class Job:
    prompt: list[int]
    compression: dict | bool
    max_tokens: int

    @classmethod
    def draw(cls, chance):
        kind = chance.choice(KINDS)
        # Borders are passed at 512 and 576 tokens.
        lengths = (490, 570) if kind and "evict_generated" in kind else (45, 200)
        shared = chance.choice(DOCUMENTS)[: chance.randint(*lengths)]
        compression = kind and kind | {"report": "entries"}
        return cls(shared + chance.choices(range(256), k=5), compression, chance.randint(1, 64))

    def run(self, server, **extra):
        return server.generate(self.prompt, self.compression, self.max_tokens, **extra)

    def alone(self, server, salt):
        """Compressed, though there is room."""
        compression = self.compression and self.compression | {"when": "always"}
        return replace(self, compression=compression).run(server, cache_salt=salt)

    def hang_up(self, server, after_lines):
        body = {"prompt": self.prompt, "kv_compression": self.compression, "stream": True}
        body |= {"max_tokens": 200, "ignore_eos": True}
        with server.post("/v1/completions", body, stream=True) as response:
            response.raise_for_status()
            list(zip(range(after_lines), response.iter_lines(), strict=False))


def _processes(server):
    """A forked engine may listen too."""
    port, found = int(server.url.rpartition(":")[2]), set()
    for each in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if any(own.laddr.port == port for own in each.net_connections("tcp")):
                found |= {each, *each.children(recursive=True)}
    assert len(found) >= 2
    return found


def _longest_pause(server, finished):
    """Between two tokens of plain streams that run all along, and that nobody preempts."""
    body = {"prompt": [1], "max_tokens": 100, "ignore_eos": True, "stream": True, "priority": -1}
    longest = 0.0
    while not finished.is_set():
        with server.post("/v1/completions", body | {"kv_compression": False}, stream=True) as reply:
            times = [time.perf_counter() for line in reply.iter_lines(chunk_size=None) if line]
        longest = max(longest, *(later - earlier for earlier, later in pairwise(times)))
    return longest


def assert_plain_and_then_compressed(server, prompt, answer):
    """As one that had room at first, and was preempted."""
    tokens, chosen = prompt + answer.tokens[:-1], torch.tensor(answer.tokens)[:, None]
    plain, compressed = (
        replay.next_logprobs(server.model, tokens, reports, len(chosen)).gather(1, chosen)[:, 0]
        for reports in ([], [answer.report])
    )
    mixes = (torch.cat([plain[:at], compressed[at:]]).tolist() for at in range(len(chosen) + 1))
    assert any(answer.logprobs == pytest.approx(mix, abs=replay.TOLERANCE) for mix in mixes)


def test_every_request_is_answered_as_if_alone(operator_server, pytestconfig):
    server, chance, count = operator_server, random.Random(0), pytestconfig.getoption("soak")
    jobs = [Job.draw(chance) for _ in range(count // 4)]
    alone = [job.alone(server, f"alone {number}") for number, job in enumerate(jobs)]
    # One client in six hangs up, before the first token or a few tokens later.
    traffic = [
        (chance.randrange(len(jobs)), chance.choice([0, 6]) if chance.random() < 1 / 6 else None)
        for _ in range(count)
    ]
    processes = _processes(server)
    resident, preempted = [], server.metric("vllm:num_preemptions_total")

    def client(visit):
        number, patience = visit
        if patience is not None:
            return jobs[number].hang_up(server, patience)
        answer = jobs[number].run(server, priority=number % 3)
        resident.append(sum(each.memory_info().rss for each in processes))
        return answer

    with ThreadPoolExecutor(CLIENTS + 1) as clients:
        finished = Event()
        bystander = clients.submit(_longest_pause, server, finished)
        try:
            answers = list(clients.map(client, traffic))
        finally:
            finished.set()
    preempted = server.metric("vllm:num_preemptions_total") - preempted
    assert preempted > 0
    assert server.usage_when_idle() == 0

    rounded = 0
    for (number, _), answer in zip(traffic, answers, strict=True):
        if answer is None:
            continue
        report, own = answer.report or {}, alone[number].report or {}
        if report.get("reason_code") == "enough_memory":
            replay.assert_matches(server.model, jobs[number].prompt, answer)
            continue
        bits = report.get("options", {}).get("bits")
        if all(report.get(key) == own.get(key) for key in ("positions", "counts")):
            try:
                replay.assert_same(answer, alone[number])
                continue
            except AssertionError:
                if not bits:
                    raise
        if report["options"]["when"] == "needed" and answer.logprobs[0] != pytest.approx(
            alone[number].logprobs[0], abs=replay.TOLERANCE
        ):
            assert_plain_and_then_compressed(server, jobs[number].prompt, answer)
            continue
        rounded += 1  # Rounding has changed a kept entry, or a code.
        if bits:
            assert answer.logprobs[0] == pytest.approx(alone[number].logprobs[0], abs=0.05)
        elif report["options"]["evict_generated"]:
            replay.assert_last_stage_matches(server.model, jobs[number].prompt, answer)
        elif not report["options"]["max_entries"]:
            replay.assert_matches(server.model, jobs[number].prompt, answer)
    assert rounded <= count // 50

    quarter = len(resident) // 4
    settled, final = (statistics.median(resident[n * quarter :][:quarter]) for n in (1, 3))
    print(
        f"{count} requests, {answers.count(None)} hung up, {preempted:.0f} preemptions, {rounded} "
        f"changed by rounding; resident memory {settled / 2**20:.0f} to {final / 2**20:.0f} MiB; "
        f"a bystander's longest pause {bystander.result():.2f} s"
    )
    assert final == pytest.approx(settled, rel=0.02)
