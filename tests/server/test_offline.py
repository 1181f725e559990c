import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.server.calls import TEXT


@pytest.fixture(scope="module")
def seen(tiny_llama):
    command = [sys.executable, Path(__file__).with_name("offline.py"), tiny_llama]
    env = os.environ | {"VLLM_NO_USAGE_STATS": "1"}
    run = subprocess.run(command, env=env, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stdout[-4000:] + run.stderr[-4000:]
    return json.loads(run.stdout.partition("SEEN")[2].splitlines()[0])


def test_each_completion_has_its_report(seen):
    assert [report["tokens"] for report in seen["batch"]] == [99, 99, 199, 199]


def test_the_callers_parameters_are_left_as_they_were(seen):
    assert seen["shared_afterwards"] == {"kv_compression": {"ratio": 0.75, "evict_at": -1}}


def test_the_default_applies_unless_it_is_turned_off(seen):
    assert seen["default"][0]["applied"]
    assert seen["off"] == [None]


def test_a_chat_keeps_its_system_prompt_and_finds_its_messages(seen):
    (report,) = seen["chat"]
    system, user = 1 + len("system\n") + 40, 3 + len("user\n") + len(TEXT)
    assert (report["start"], report["tokens"]) == (system, system + user)


def test_reports_say_what_was_reused(seen):
    assert sorted(report["reused"] for report in seen["batch"]) == [False, False, True, True]


def test_a_marked_message_is_kept(seen):
    (report,) = seen["marked"]
    first = 1 + len("user\n")
    code = {*range(first, first + len("The code is 4711."))}
    assert all(code <= {*head} for layer in report["positions"] for head in layer)
    assert seen["bad_mark"].startswith("messages[1].kv_compression can only be false")


def test_a_huge_max_tokens_is_planned_up_to_the_models_length(seen):
    assert seen["endless"][0]["applied"]


def test_bad_options_raise(seen):
    assert "send 0.75" in seen["bad"]


def test_prompt_embeddings_are_refused_but_not_for_the_defaults_sake(seen):
    assert "prompt embeddings" in seen["embeds"]
    assert "prompt embeddings" in seen["embeds_by_default"]["skipped"][1]


def test_streaming_input_is_refused(seen):
    assert "streaming input" in seen["streaming_input"]


def test_beam_search_is_spared_the_default(seen):
    assert seen["beam_search_evictions"] == 0
