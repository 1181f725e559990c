"""Real servers beside vLLM's stores of KV blocks."""

import pytest

from tests.support import replay
from tests.support.connectors import COMPACT, PLAIN, SEGMENTS, SMALL, by_source, connector
from tests.support.models import random_tokens
from tests.support.servers import FORKED, running

BLOCK_BYTES = 2**14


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
