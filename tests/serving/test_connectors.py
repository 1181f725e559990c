"""Real servers beside vLLM's KV connectors."""

import json

import numpy as np
import openai
import pytest
from vllm.utils.network_utils import get_open_port

from tests.support import replay
from tests.support.models import random_tokens
from tests.support.servers import FORKED, all_at_once, running

SMALL = ["--dtype=float32", "--max-num-batched-tokens=512", "--max-model-len=1024"]
PLAIN, SEGMENTS = {"ratio": 0}, {"ratio": 0.75, "segment": 128, "evict_at": -1}
BLOCK_BYTES = 2**14
COMPACT = {"preset": "compact", "segment": 256}


def connector(name, role="kv_both", **extra):
    config = {"kv_connector": name, "kv_role": role, "kv_connector_extra_config": extra}
    return f"--kv-transfer-config={json.dumps(config)}"


def by_source(server):
    """The prompts' tokens so far: those computed, and those that a connector has brought."""
    sources = "local_compute", "external_kv_transfer"
    name = "vllm:prompt_tokens_by_source_total"
    return np.array([server.metric(name, source=source) for source in sources])


def test_a_store_keyed_by_tokens_serves_plain_requests_alone(default_server, tmp_path, logs):
    prompt, store = random_tokens(300, seed=90), tmp_path / "store"
    expected = [default_server.generate(prompt, each) for each in (SEGMENTS, PLAIN)]
    assert expected[0].logprobs != pytest.approx(expected[1].logprobs, abs=1e-2)
    arguments = [*SMALL, connector("ExampleConnector", shared_storage_path=str(store))]
    for life, brought in enumerate([0, 288]):
        log = logs / f"example-{life}.log"
        with running(default_server.model, *arguments, env=FORKED, log=log) as server:
            replay.assert_same(server.generate(prompt, SEGMENTS), expected[0])
            assert len([*store.glob("*")]) == life
            assert by_source(server).tolist() == [300, 0]
            server.post("/reset_prefix_cache").raise_for_status()
            replay.assert_same(server.generate(prompt, PLAIN), expected[1])
            assert by_source(server).tolist() == [600 - brought, brought]


@pytest.fixture(scope="module")
def offloader(tiny_llama, logs):
    arguments = [*SMALL, "--num-gpu-blocks-override=72", "--kv-offloading-size=0.05"]
    with running(tiny_llama, *arguments, env=FORKED, log=logs / "offloader.log") as server:
        yield server


def stored_bytes(server):
    server.generate([1], PLAIN, 3)  # The last copies are counted some steps later.
    return server.metric("vllm:kv_offload_store_bytes_total")


@pytest.mark.parametrize(
    ("options", "documents", "kept", "blocks"), [(PLAIN, 6, 768, 48), (COMPACT, 20, 640, 6)]
)
def test_documents_that_have_left_the_pool_come_back_from_the_host(
    offloader, options, documents, kept, blocks
):
    """`compact` leaves a raw prompt's last tokens plain, and only what comes before is stored."""
    prompts = [random_tokens(780, seed=1000 * documents + n) for n in range(documents)]
    before = stored_bytes(offloader)
    first = [offloader.generate(prompt, options, 3) for prompt in prompts]
    assert stored_bytes(offloader) - before == documents * blocks * BLOCK_BYTES
    before = by_source(offloader)
    for prompt, answer in zip(prompts, first, strict=True):
        replay.assert_same(offloader.generate(prompt, options, 3), answer)
    assert ((by_source(offloader) - before) / documents).tolist() == [780 - kept, kept]
    assert offloader.usage_when_idle() == 0


@pytest.fixture(scope="module")
def pair(tiny_llama, logs):
    """A prefiller and a decoder, which schedules asynchronously."""

    def start(role, *more):
        env = {"VLLM_NIXL_SIDE_CHANNEL_PORT": str(get_open_port()), "UCX_NET_DEVICES": "lo"}
        arguments = [*SMALL, "--num-gpu-blocks-override=520", connector("NixlConnector", role)]
        return running(tiny_llama, *arguments, *more, env=FORKED | env, log=logs / f"{role}.log")

    with start("kv_producer") as prefiller, start("kv_consumer", "--async-scheduling") as decoder:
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
