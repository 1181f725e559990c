"""A real prefiller and decoder, with vLLM's NIXL connector between them."""

import openai
import pytest
from vllm.utils.network_utils import get_open_port

from tests.support import replay
from tests.support.connectors import COMPACT, PLAIN, SEGMENTS, SMALL, by_source, connector
from tests.support.models import random_tokens
from tests.support.servers import FORKED, all_at_once, running


@pytest.fixture(scope="module")
def pair(tiny_llama, logs):
    """A prefiller, which also offloads, and a decoder, which schedules asynchronously."""

    def start(role, *more):
        env = {"VLLM_NIXL_SIDE_CHANNEL_PORT": str(get_open_port()), "UCX_NET_DEVICES": "lo"}
        arguments = [*SMALL, "--num-gpu-blocks-override=520"]
        return running(tiny_llama, *arguments, *more, env=FORKED | env, log=logs / f"{role}.log")

    sending = {"kv_connector": "NixlConnector", "kv_role": "kv_producer"}
    host = {"kv_connector": "OffloadingConnector", "kv_role": "kv_both"}
    host["kv_connector_extra_config"] = {"cpu_bytes_to_use": 2**25}
    with (
        start("prefiller", connector("MultiConnector", connectors=[sending, host])) as prefiller,
        start(
            "decoder", connector("NixlConnector", "kv_consumer"), "--async-scheduling"
        ) as decoder,
    ):
        yield prefiller, decoder


def prefill(prefiller, prompt, options):
    """As vLLM's proxy asks. Returns what that passes on to the decoder."""
    body = {"model": prefiller.model, "prompt": prompt, "max_tokens": 1, "kv_compression": options}
    role = {"do_remote_decode": True, "do_remote_prefill": False, "remote_block_ids": None}
    response = prefiller.post("/v1/completions", body | {"kv_transfer_params": role})
    response.raise_for_status()
    return response.json()["kv_transfer_params"]


@pytest.mark.parametrize(
    ("options", "computed"),
    [
        (PLAIN, 0),
        (SEGMENTS | {"evict_from": 32, "report": "heads"}, 0),
        (COMPACT, 0),
        ({"max_entries": 128, "keep_prompt": False}, 24),  # The next eviction scores these.
    ],
    ids=["plain", "segments", "compact", "capped"],
)
def test_prefill_and_decode_answer_as_one_server_does(pair, options, computed):
    (prefiller, decoder), prompt = pair, random_tokens(600, seed=91)
    decoder.post("/reset_prefix_cache").raise_for_status()
    expected = decoder.generate(prompt, options, 60, cache_salt="alone")
    before, handed = by_source(decoder), prefill(prefiller, prompt, options)
    answer = decoder.generate(prompt, options, 60, kv_transfer_params=handed)
    replay.assert_same(answer, expected)
    assert answer.report == expected.report
    assert (by_source(decoder) - before).tolist() == [computed, 600 - computed]
    assert prefiller.usage_when_idle() == decoder.usage_when_idle() == 0


def test_the_decoder_holds_the_entries_that_its_report_lists(pair):
    (prefiller, decoder), options = pair, SEGMENTS | {"report": "entries"}
    prompts = [random_tokens(300 + 50 * n, seed=92 + n % 2) for n in range(6)]

    def ask(n):
        handed = prefill(prefiller, prompts[n], options)
        return decoder.generate(prompts[n], options, kv_transfer_params=handed)

    before = by_source(decoder)
    for prompt, answer in zip(prompts, all_at_once(6, ask), strict=True):
        replay.assert_matches(decoder.model, prompt, answer)
    assert (by_source(decoder) - before)[0] == 0


def test_a_prefiller_hands_off_the_arenas_that_it_has_loaded_from_its_host(pair):
    (prefiller, decoder), prompt = pair, random_tokens(300, seed=95)
    options = SEGMENTS | {"evict_at": 256}
    expected = prefiller.generate(prompt, options)
    prefiller.post("/reset_prefix_cache").raise_for_status()
    before = by_source(prefiller), by_source(decoder)
    handed = prefill(prefiller, prompt, options)
    replay.assert_same(decoder.generate(prompt, options, kv_transfer_params=handed), expected)
    assert (by_source(prefiller) - before[0]).tolist() == [44, 256]
    assert (by_source(decoder) - before[1]).tolist() == [0, 300]


def without_arenas(handed):
    del handed["probkv"]


def with_a_longer_run(handed):
    handed["probkv"]["arenas"][0]["kept_per_head"][0][0] += 10_000


@pytest.mark.parametrize(
    ("asked", "change"),
    [
        (SEGMENTS | {"seed": 1}, None),
        (PLAIN, None),
        (SEGMENTS, without_arenas),
        (SEGMENTS, with_a_longer_run),
    ],
)
def test_a_hand_off_that_does_not_suit_is_computed_again(pair, asked, change):
    (prefiller, decoder), prompt = pair, random_tokens(300, seed=94)
    decoder.post("/reset_prefix_cache").raise_for_status()
    expected = decoder.generate(prompt, asked, cache_salt="alone")
    before, handed = by_source(decoder), prefill(prefiller, prompt, SEGMENTS)
    if change:
        change(handed)
    replay.assert_same(decoder.generate(prompt, asked, kv_transfer_params=handed), expected)
    assert (by_source(decoder) - before).tolist() == [300, 0]


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"do_remote_prefill": True}, "needs remote_block_ids, remote_engine_id"),
        ({"remote_block_ids": [[-1]]}, r"remote_block_ids\.0\.0: .* greater than or equal to 0"),
        ({"remote_port": "80"}, "remote_port: Input should be a valid integer"),
        ({"probkv": {"evictions": 0}}, r"probkv\.evictions"),
    ],
)
def test_bad_transfer_parameters_are_refused_by_name(pair, params, message):
    _, decoder = pair
    with pytest.raises(openai.BadRequestError, match=message):
        decoder.generate([1, 2, 3], SEGMENTS, kv_transfer_params=params)
    assert len(decoder.generate([1, 2, 3], max_tokens=2).tokens) == 2
