import math

import pytest
import torch
from transformers import AutoModelForCausalLM

from probkv_vllm.tools.client import Client
from probkv_vllm.tools.quality.divergence import Teacher, kl_divergence, perplexity
from tests.support.models import random_tokens

PROMPT, CONTINUATION = random_tokens(150, seed=71), random_tokens(12, seed=72)
OPTIONS = {"ratio": 0.8, "evict_at": 140}


def test_the_estimate_rises_to_the_true_divergence_as_more_tokens_stay_apart():
    generator = torch.Generator().manual_seed(0)
    p, q = (2 * torch.randn(2, 50, generator=generator, dtype=torch.float64)).log_softmax(-1)
    estimates = []
    for count in (1, 5, 20, 50):
        top = p.topk(count).indices.tolist()
        estimates.append(kl_divergence(*([{i: row[i].item() for i in top}] for row in (p, q))))
    assert estimates == sorted(set(estimates))
    assert estimates[-1] == pytest.approx((p.exp() @ (p - q)).item(), rel=1e-4)


def test_a_certain_token_and_an_impossible_one_stay_finite():
    assert kl_divergence([{1: 0.0, 2: -math.inf}], [{1: -1.0, 2: -math.inf}]) == pytest.approx(
        1, abs=1e-3
    )


@pytest.fixture(scope="module")
def teacher(server):
    return Teacher.best_for(Client(server.url))


def test_forced_rows_are_the_model_s_own(teacher, tiny_qwen3):
    model = AutoModelForCausalLM.from_pretrained(tiny_qwen3)
    labels = torch.tensor([[-100] * len(PROMPT) + CONTINUATION])
    loss = model(torch.tensor([PROMPT + CONTINUATION]), labels=labels).loss
    rows = teacher.force(PROMPT, CONTINUATION)
    assert perplexity(rows, CONTINUATION) == pytest.approx(loss.exp().item(), rel=1e-3)
    assert kl_divergence(rows, teacher.force(PROMPT, CONTINUATION, like=rows)) < 1e-6


def test_both_routes_score_the_same_packed_cache(teacher):
    """The token route has no report, so only this shows that it compresses as it is asked to."""
    assert teacher.token_route
    fallback = Teacher(teacher.client, teacher.top_tokens, token_route=False)
    full = teacher.force(PROMPT, CONTINUATION)
    chosen, listed = (t.force(PROMPT, CONTINUATION, OPTIONS, full) for t in (teacher, fallback))
    assert perplexity(chosen, CONTINUATION) == pytest.approx(
        perplexity(listed, CONTINUATION), rel=1e-3
    )
    assert kl_divergence(full, chosen) > kl_divergence(full, listed) > 0.01
