"""vLLM's GPU model runner with the Triton kernels: on a GPU, or else in Triton's interpreter."""

import json

import pytest
import torch

from tests.support import probes, replay
from tests.support.models import random_tokens
from tests.support.servers import FORKED, Answer, run_module

DOCUMENT = random_tokens(41, seed=1)
SHARED = {"ratio": 0.6, "preset": "recent", "evict_at": 41, "evict_from": 16, "report": "entries"}
SEGMENTS = {
    "ratio": 0.7,
    "segment": 48,
    "max_weight": 1e30,
    "keep_last": 0,
    "report": "entries",
    "evict_at": -1,
}
# (prompt, compression, max_tokens). They end at different steps, so that batches are padded.
REQUESTS = [
    (random_tokens(20, seed=2), None, 9),
    ([*DOCUMENT, 1, 2, 3], SHARED, 7),
    ([*DOCUMENT, 4], SHARED, 5),
    (random_tokens(50, seed=3), {"ratio": 0.5, "preset": "paper", "report": "entries"}, 4),
    (random_tokens(97, seed=5), SEGMENTS | {"window_mix": 0}, 3),
    (random_tokens(91, seed=6), SEGMENTS | {"preset": "documents"}, 3),
    (random_tokens(100, seed=7), SEGMENTS | {"preset": "recent", "window": 60}, 3),
    (
        random_tokens(82, seed=4),
        {"max_entries": 64, "window": 2, "report": "entries", "evict_at": -1},
        18,
    ),
]


ON_GPU = torch.cuda.is_available()


def run_requests(model, dtype, folder):
    (folder / "requests.json").write_text(json.dumps(REQUESTS))
    env = {"VLLM_ENABLE_V1_MULTIPROCESSING": "0"}
    env |= {"VLLM_GPU_SYNC_CHECK": "error"} if ON_GPU else FORKED | {"TRITON_INTERPRET": "1"}
    script = "tests.engine.worker.gpu_runner"
    run_module(script, model, dtype, "requests.json", "results.json", cwd=folder, env=env)
    return json.loads((folder / "results.json").read_text())


@pytest.fixture(scope="module")
def results(tiny_llama, tmp_path_factory):
    return run_requests(tiny_llama, "float32", tmp_path_factory.mktemp("gpu_runner"))


def test_it_is_the_gpu_runner_under_async_scheduling(results):
    assert {"GPUModelRunner", "AsyncScheduler"} <= set(results["classes"])
    assert results["replays"] >= 12


def test_the_pool_in_which_vllm_measures_its_graphs_has_our_groups(results):
    assert results["manager_for_profiling"] == "ArenaManager"


def test_decodes_that_score_replay_the_graph(results):
    assert results["replays_that_score"] >= 2


def test_only_the_papers_sampler_evicts_in_torch(results):
    assert len(results["calls"]["Evictor"]) == 1
    assert len(results["calls"]["FusedEvictor"]) >= 5


def test_vllms_check_for_waits_covers_all_but_an_eviction_in_torch(results):
    checked = {name: set(calls) for name, calls in results["calls"].items()}
    assert checked["FusedEvictor"] == checked["Replayer"] == checked["DecodeScorer"] == {True}
    assert checked["Evictor"] == {False}


def test_plain_prefills_go_to_flash_attention_only_where_it_takes_float32(results):
    """The stand-in does, and the real one does not."""
    assert ("NativePrefill" in results["calls"]) != ON_GPU


def test_mixed_batch_matches_transformers(results, tiny_llama):
    answers = [Answer(**answer) for answer in results["answers"][:-1]]
    reused = [each.report and each.report["reused"] for each in answers]
    assert reused == [None, False, True, *[False] * 4]
    for (prompt, _, _), answer in zip(REQUESTS, answers, strict=False):
        replay.assert_matches(tiny_llama, prompt, answer)


@pytest.mark.parametrize("number", [4, 5], ids=["echo", "replay"])
def test_probes_match_their_definitions(results, tiny_llama, number):
    probes.assert_served(tiny_llama, REQUESTS[number][0], results["answers"][number]["report"])


def test_rolling_evictions_match_transformers_after_a_preemption(results, tiny_llama):
    answer = Answer(**results["answers"][-1])
    reports = [*results["earlier_reports"], answer.report]
    assert [report["tokens"] for report in reports] == [64, 80, 96]
    assert results["preempted"] >= 1
    replay.assert_matches(tiny_llama, REQUESTS[-1][0], answer, reports)


@pytest.mark.skipif(ON_GPU, reason="on a GPU, the tests above replay real graphs")
def test_every_decode_step_has_the_buffers_and_grids_of_the_capture(results):
    ((launches, replays),) = results["graph"]["launches"]
    kernels = [launch.split("'")[1] for launch in launches]
    assert kernels == ["_write", "_rotate_queries", "_attend", "_merge", "_join", "_keep"] * 2
    assert replays >= 12
    assert len(results["graph"]["rows"]) >= 3
