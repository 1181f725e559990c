"""A large batch of decodes is bound by the scheduler's Python, so most steps must do little."""

from unittest.mock import patch

import pytest

from probkv_vllm.planning.evictions import Evictions
from tests.support.models import random_tokens


@pytest.mark.parametrize("depth", [1, 2])
def test_a_decode_consults_its_plan_only_around_its_evictions(start, depth):
    engine, steps, consulting = start(blocks=100, depth=depth), 600, 0
    client = engine.add(random_tokens(100), steps, {"max_entries": 256, "evict_to": 128})
    with patch.object(Evictions, "get", autospec=True, side_effect=Evictions.get) as get:
        while not client.finished:
            get.reset_mock()
            engine.step()
            consulting += get.called
    assert client.report["evictions"] > 2
    assert consulting < steps / 10
