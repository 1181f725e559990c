"""A model whose config does not give the shape of its cache, and whose RoPE echo cannot verify."""

import pytest

from tests.support import families, replay
from tests.support.models import random_tokens


@pytest.mark.extra_model
def test_it_is_compressed_without_echo_and_matches_transformers(start, tmp_path):
    model, prompt = families.save("minicpm3", tmp_path), random_tokens(250, seed=1)
    with start("minicpm3", model) as api:
        plain = api.generate(prompt)
        compressed = api.generate(prompt, {"ratio": 0.6, "report": "entries", "evict_at": -1})

    replay.assert_matches(model, prompt, plain)
    replay.assert_matches(model, prompt, compressed)
    assert compressed.report["options"]["proposal"] != "echo"
    assert compressed.report["ratio"] == pytest.approx(0.6, abs=0.02)
