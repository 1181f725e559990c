"""torch.compile, vLLM's default on a GPU, around our attention in a CPU's server."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.deploy.project import ROOT, program
from tests.support import replay
from tests.support.models import random_tokens
from tests.support.servers import FORKED, running

REQUESTS = [
    (random_tokens(20, seed=1), None),
    (random_tokens(150, seed=2), {"ratio": 0.75, "report": "entries", "evict_at": -1}),
    (random_tokens(90, seed=3), {"ratio": 0.5, "preset": "paper", "report": "entries"}),
]


@pytest.mark.skipif(torch.cuda.is_available(), reason="on a GPU, every server is compiled")
def test_a_model_compiled_in_pieces_matches_transformers(tiny_llama, tmp_path):
    program("g++")  # For Inductor.
    arguments = ["--dtype=float32", "--max-model-len=256", "--max-num-batched-tokens=128"]
    arguments += ["--worker-cls=tests.engine.worker.piecewise.PiecewiseWorker"]
    arguments += ["-cc.mode=3", "-cc.backend=inductor"]
    env = FORKED | {"PYTHONPATH": str(ROOT), "VLLM_CACHE_ROOT": str(tmp_path)}
    with (
        running(tiny_llama, *arguments, env=env, log=tmp_path / "server.log") as server,
        ThreadPoolExecutor() as clients,
    ):
        answers = list(clients.map(lambda request: server.generate(*request), REQUESTS))

    for (prompt, compression), answer in zip(REQUESTS, answers, strict=True):
        assert not compression or answer.report["applied"]
        replay.assert_matches(tiny_llama, prompt, answer)
    (graph,) = tmp_path.rglob("computation_graph.py")
    assert "self.submod_4(" in graph.read_text()  # Two attentions, and the three pieces round them.
