"""Publishing a chain, apart from any kernel that reads it."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from probkv_vllm.kernels.layout import ArenaTables
from probkv_vllm.planning.geometry import Geometry

GEOMETRY = Geometry(layers=2, kv_heads=2, head_size=8, block_size=16, itemsize=4, model_kv_heads=2)
CPU, META = torch.device("cpu"), torch.device("meta")
# An arena is its four runs' lengths, and its spare blocks.
CHAINS = st.lists(
    st.tuples(st.lists(st.integers(0, 70), min_size=4, max_size=4), st.integers(0, 1)), max_size=9
)


def arenas_of(chain, device=CPU):
    arenas = []
    for number, (lengths, spare) in enumerate(chain):
        blocks = 100 * number + torch.arange(GEOMETRY.exact.blocks(sum(lengths)) + spare)
        arenas.append((blocks.to(device), torch.tensor(lengths).view(2, 2).to(device)))
    return arenas


def place(blocks, index):
    block, slot = divmod(index, GEOMETRY.exact.per_block)
    return int(blocks[block]), slot


@given(earlier=CHAINS, chain=CHAINS)
def test_a_chain_replaces_the_last_in_place_and_lists_every_entry_in_order(earlier, chain):
    tables = ArenaTables.empty(3, 80, GEOMETRY, CPU, segments=9)
    addresses = [table.data_ptr() for table in vars(tables).values()]
    tables.publish(1, (16, 99), arenas_of(earlier), GEOMETRY)
    tables.publish(1, (0, 7 * len(chain)), arenas_of(chain), GEOMETRY)

    assert [table.data_ptr() for table in vars(tables).values()] == addresses
    assert not any(table[::2].any() for table in vars(tables).values())
    assert tables.holes[1].tolist() == [0, 7 * len(chain)]
    for head, runs in enumerate(tables.runs[1].flatten(0, 1)):
        found = []
        for end, shift in runs[: tables.segments[1]].tolist():
            found += [place(tables.arenas[1], entry + shift) for entry in range(len(found), end)]
        assert found == [
            place(blocks, sum(lengths[:head]) + entry)
            for (blocks, _), (lengths, _) in zip(arenas_of(chain), chain, strict=True)
            for entry in range(lengths[head])
        ]
        assert tables.lengths[1].flatten()[head] == len(found)


def test_publishing_waits_for_nothing_and_a_longer_chain_takes_no_more_operations():
    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            if not operation.is_view:
                operations[-1].append(operation)
            return operation(*args, **(kwargs or {}))

    # A meta tensor has no values, so waiting for one would raise.
    tables, operations = ArenaTables.empty(2, 99, GEOMETRY, META, segments=60), []
    for segments in (1, 50):
        arenas = arenas_of([([1, 2, 3, 4], 0)] * segments, META)
        operations.append([])
        with Recorder():
            tables.publish(1, (0, 99), arenas, GEOMETRY)
    assert operations[0] == operations[1] != []


@pytest.mark.parametrize(
    ("segments", "blocks", "block_size"), [(9, 1, 16), (2, 11, 16), (1, 20, 2**25)], ids=str
)
def test_a_chain_that_the_tables_cannot_hold_is_refused(segments, blocks, block_size):
    geometry = replace(GEOMETRY, block_size=block_size)
    tables = ArenaTables.empty(2, 20, geometry, CPU, segments=8)
    arenas = arenas_of([([0, 0, 0, 0], blocks)] * segments)
    with pytest.raises(ValueError, match=f"{segments} arenas and {segments * blocks} blocks"):
        tables.publish(1, (0, 99), arenas, geometry)
    assert not tables.holes.any()
