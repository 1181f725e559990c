"""Reports that released servers gave for seeded prompts: eight at 6fe102a, and six at 4901703.

The model is the tiny Qwen3, unless they name the Llama. The Qwen3's keys all have one length, so
rounding would rank them for `knorm`.
"""

import json
from pathlib import Path

import pytest

from tests.support.models import random_tokens

RECORDED = Path(__file__).with_name("released_reports.jsonl").read_text().splitlines()


@pytest.mark.parametrize("number", range(len(RECORDED)))
def test_options_of_a_released_report_keep_the_same_entries(server, default_server, number):
    recorded = json.loads(RECORDED[number])
    api = default_server if recorded.get("model") == "llama" else server
    then, prompt = recorded["report"], random_tokens(recorded["prompt_tokens"], seed=90)
    now = api.generate(prompt, then["options"], 1).report
    assert then["options"].items() <= now["options"].items()
    assert {key: now[key] for key in then} == then | {"options": now["options"]}
