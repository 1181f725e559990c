"""What a request takes from a connector, and what it computes when that falls short."""

import pytest
from vllm.v1.request import RequestStatus

from tests.engine.scheduler.copies import Host, Nixl, prefill
from tests.engine.scheduler.simulation import assert_ended_well
from tests.support.models import random_tokens

TEXT, SEGMENTS = random_tokens(360), {"ratio": 0.75, "segment": 64, "evict_at": 320}


@pytest.fixture(params=[1, 2])
def depth(request):
    return request.param


def computed(engine, **fields):
    """The prompt's tokens, for a request that is alone."""
    client = engine.add(TEXT, 1, SEGMENTS, **fields)
    engine.drain()
    assert_ended_well(engine)
    assert client.report["evictions"] == 5
    return client.computed


def overwrite_free_blocks(engine):
    blocks = engine.pool.get_new_blocks(engine.pool.get_num_free_blocks())
    engine.run(1)  # This ends the copies out of them.
    engine.worker.memory.update({each.block_id: "overwritten" for each in blocks})
    engine.pool.free_blocks(blocks)


def offloaded(start, depth, host):
    """The host has the text's five arenas, and the pool has none."""
    engine = start(blocks=60, depth=depth, copies=[host])
    assert computed(engine) == 360
    overwrite_free_blocks(engine)
    return engine


@pytest.mark.parametrize("lost", [0, 2, 4])
def test_a_chain_is_computed_from_the_arena_of_which_the_host_has_lost_a_block(start, depth, lost):
    engine = offloaded(start, depth, Host(100))
    (adapter,) = engine.scheduler._adapters
    _, last = adapter._parcels._keys([*adapter._stored.values()][lost].parcel)
    adapter._parcels._manager._invalidate([last])
    assert computed(engine) == 360 - 64 * lost
    overwrite_free_blocks(engine)
    assert computed(engine) == 40


def test_a_load_from_the_host_that_fails_is_computed(start, depth):
    engine = offloaded(start, depth, Host(100, failures=1))
    assert not engine.scheduler.recompute_kv_load_failures
    assert computed(engine) == 360
    assert engine.events["failed load"] == 1


def test_a_request_that_hangs_up_holds_its_blocks_until_its_load_has_ended(start, depth):
    engine = offloaded(start, depth, host := Host(100))
    host.delay, request = 1, engine.add(TEXT, 1, SEGMENTS).request
    engine.run(3)
    assert engine.events["arenas loaded"] == 1
    engine.scheduler.finish_requests(request.request_id, RequestStatus.FINISHED_ABORTED)
    overwrite_free_blocks(engine)
    host.delay = 0
    engine.drain()
    assert_ended_well(engine)


@pytest.mark.parametrize(("failures", "expected"), [(0, 1), (1, 360)])
def test_a_hand_off_is_computed_if_its_transfer_fails(start, depth, failures, expected):
    nixl = Nixl(Nixl(), failures=failures)
    handed = prefill(start(blocks=60, depth=depth, copies=[nixl.prefiller]), TEXT, SEGMENTS)
    decoder = start(blocks=60, depth=depth, copies=[nixl])
    assert computed(decoder, kv_transfer_params=handed) == expected
    assert decoder.events["failed load"] == failures


@pytest.mark.parametrize(("caching", "second"), [(True, 8), (False, 360)])
def test_only_the_first_of_two_choices_reads_the_prefillers_blocks(start, depth, caching, second):
    """Those are freed once it has, and so may be another request's by the second's turn."""
    nixl = Nixl(Nixl())
    prefiller = start(blocks=60, depth=depth, copies=[nixl.prefiller])
    decoder = start(blocks=60, depth=depth, copies=[nixl], caching=caching, max_num_seqs=1)
    handed = prefill(prefiller, TEXT, SEGMENTS)
    choices = [decoder.add(TEXT, 2, SEGMENTS, kv_transfer_params={**handed}) for _ in range(2)]

    def reuse_what_is_freed():
        prefiller.run(2)
        overwrite_free_blocks(prefiller)

    decoder.drain(each_step=reuse_what_is_freed)
    assert_ended_well(decoder)
    assert [each.computed - 1 for each in choices] == [1, second]


@pytest.mark.parametrize("compression", [None, SEGMENTS | {"evict_at": 128}])
def test_loads_that_fill_the_pool_leave_room_for_their_windows_to_go_on(start, compression):
    """Until it runs, a request that has been loaded cannot be preempted."""
    engine = start(blocks=34, depth=1, model="window", chunk=64, copies=[Host(400, delay=0)])
    texts = [random_tokens(200, seed) for seed in range(8)]
    for text in texts:
        engine.add(text[:129], 1, compression)
        engine.drain()
    overwrite_free_blocks(engine)
    for text in texts:
        engine.add(text, 1, compression)
    engine.drain()
    assert engine.events["arenas loaded" if compression else "blocks loaded"] == 8
