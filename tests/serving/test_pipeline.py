"""Pipeline parallelism, under async scheduling.

The first rank has a full layer and a window. The second has two full layers, and so wider blocks.
"""

import pytest
import torch

from probkv_vllm.estimator.selection import select
from probkv_vllm.options import Options
from probkv_vllm.proposals import Candidates
from tests.support import families, probes, replay
from tests.support.models import random_tokens
from tests.support.servers import FORKED, all_at_once, running

pytestmark = pytest.mark.xdist_group("large")

ENTRIES = {"ratio": 0.75, "report": "entries", "evict_at": -1}
CAPPED = {"max_entries": 64, "keep_prompt": False, "report": "entries", "evict_at": -1}


@pytest.fixture(scope="module")
def pipeline(tmp_path_factory, logs):
    model = families.save("gemma2", tmp_path_factory.mktemp("pipeline"))
    arguments = ["--pipeline-parallel-size=2", "--async-scheduling", "--dtype=float32"]
    arguments += ["--max-model-len=512", "--max-num-batched-tokens=128"]
    # Left to itself, vLLM would then make most steps too short for a segment.
    arguments += ["--pp-microbatch-min-tokens=16"]
    with running(model, *arguments, env=FORKED, log=logs / "pipeline.log") as server:
        yield server


@pytest.mark.parametrize(
    ("preset", "segment"), [("balanced", 96), ("documents", 96), ("paper", 0), ("topk_keydiff", 0)]
)
def test_answers_match_transformers_given_the_entries_of_all_ranks(pipeline, preset, segment):
    prompt, options = random_tokens(193, seed=70), ENTRIES | {"preset": preset, "segment": segment}
    miss, hit = (pipeline.generate(prompt, options) for _ in range(2))
    assert [len(layer) for layer in miss.report["positions"]] == [2] * 3
    assert miss.report["entries_before"] == 192 * 3 * 2
    assert hit.report == miss.report | {"reused": True, "reused_tokens": 192}
    for answer in (miss, hit):
        replay.assert_matches(pipeline.model, prompt, answer)


def test_each_rank_quantises_its_layers(pipeline):
    options = ENTRIES | {"preset": "compact", "segment": 96}
    replay.assert_quantised_matches(pipeline, random_tokens(193, seed=71), options)


def test_a_global_budget_is_shared_within_each_rank(pipeline):
    options = ENTRIES | {"preset": "balanced", "segment": 96}
    report = pipeline.generate(random_tokens(193, seed=72), options, 1).report
    first, second, third = map(sum, report["kept_per_head"])
    assert (first, second + third) == (2 * 48, 4 * 48)
    assert second != third


@pytest.mark.parametrize("proposal", ["echo", "replay"])
def test_probes_on_the_later_rank_follow_from_the_earlier_ones_layers(pipeline, proposal):
    prompt = random_tokens(193, seed=73)
    options = ENTRIES | {"preset": "topk_kvzip", "proposal": proposal, "scope": "head"}
    report = pipeline.generate(prompt, options | {"keep_first": 0, "segment": 96}, 1).report
    best = probes.scores(pipeline.model, prompt, report, 96, 192).topk(24).indices.sort().values
    assert [[head[24:] for head in layer] for layer in report["positions"]] == (best + 96).tolist()


def test_ranks_draw_the_random_numbers_of_one_process(pipeline):
    options = ENTRIES | {"preset": "recent", "proposal": "uniform", "keep_last": 0, "seed": 5}
    report = pipeline.generate(random_tokens(193, seed=74), options, 1).report
    positions, ones = torch.arange(192).expand(3, 2, -1), torch.ones(3, 2, 192)
    entries = Candidates(positions, 192, ones, 1, ones, ones)
    kept = select(entries, Options(**report["options"]).spec, keep=48).kept
    assert report["positions"] == [
        [head.nonzero()[:, 0].tolist() for head in each] for each in kept
    ]


def test_requests_of_every_kind_share_the_batches_in_flight(pipeline):
    kinds = [None, ENTRIES | {"segment": 96}, ENTRIES | {"preset": "documents", "segment": 64}]
    asked = [(random_tokens(150 + 20 * i, seed=80 + i), kinds[i % 3]) for i in range(6)]
    asked.append((random_tokens(100, seed=75), CAPPED))
    *answers, capped = all_at_once(7, lambda i: pipeline.generate(*asked[i], 20))
    for (prompt, _), answer in zip(asked, answers, strict=False):
        replay.assert_matches(pipeline.model, prompt, answer)
    prompt, _ = asked[-1]
    reports = replay.every_eviction(pipeline, prompt, capped, CAPPED, [64, 80, 96, 112])
    replay.assert_matches(pipeline.model, prompt, capped, reports)
    assert pipeline.usage_when_idle() == 0
