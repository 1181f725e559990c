"""The bookkeeping operators, called as vLLM calls them, against loops over a mixed batch."""

from types import SimpleNamespace
from typing import NamedTuple

import pytest
import torch

from probkv_vllm.cpu_platform import ops

SLOTS, MAX_LEN, BLOCK, UNSET = 6, 24, 4, -7


class Row(NamedTuple):
    slot: int
    prefill_len: int
    computed: int
    scheduled: int

    @property
    def positions(self):
        return range(self.computed, self.computed + self.scheduled)


ROWS = [
    Row(slot=4, prefill_len=5, computed=9, scheduled=1),  # decoding
    Row(slot=0, prefill_len=7, computed=7, scheduled=1),  # its first decode step
    Row(slot=5, prefill_len=9, computed=8, scheduled=1),  # a last chunk of one token
    Row(slot=1, prefill_len=20, computed=3, scheduled=6),  # a middle chunk
    Row(slot=3, prefill_len=MAX_LEN, computed=14, scheduled=10),  # up to the model's length
]
TOKENS = [(row, position) for row in ROWS for position in row.positions]
LAST_TOKENS = [0, 1, 2, 8, 18]


def int32(values):
    return torch.tensor(values, dtype=torch.int32)


def by_slot(value):
    known = {row.slot: value(row) for row in ROWS}
    return int32([known.get(slot, 0) for slot in range(SLOTS)])


@pytest.fixture
def native():
    ops.supply_missing()
    return torch.ops._C


@pytest.fixture
def state():
    return SimpleNamespace(
        slots=torch.tensor([row.slot for row in ROWS]),
        starts=int32([0, *(last + 1 for last in LAST_TOKENS)]),
        prefill_len=by_slot(lambda row: row.prefill_len),
        computed=by_slot(lambda row: row.computed),
        tokens=torch.arange(100, 100 + SLOTS * MAX_LEN, dtype=torch.int32).view(SLOTS, MAX_LEN),
        table=torch.arange(SLOTS * 6, 0, -1, dtype=torch.int32).view(SLOTS, 6),
        input_ids=int32([UNSET] * len(TOKENS)),
    )


def test_supplying_twice_keeps_the_operators_that_exist(native, monkeypatch):
    monkeypatch.setitem(ops.OPERATORS, "init_cpu_memory_env", pytest.fail)
    ops.supply_missing()
    assert native.init_cpu_memory_env([0]) is None


def test_block_tables_leave_out_blocks_of_a_slots_last_owner(native, state):
    counts = int32([2, 3, 0, 6, 1, 4])
    out = torch.zeros_like(state.table)
    native.gather_block_table_cpu(state.table, out, state.slots, counts, SLOTS)
    for got, row in zip(out.tolist(), ROWS, strict=False):
        count = counts[row.slot].item()
        assert got == state.table[row.slot, :count].tolist() + [0] * (6 - count)


@pytest.mark.parametrize("enabled", [True, False])
def test_slot_mappings_reach_past_32_bits_and_are_padded(native, state, enabled):
    table = state.table + 2**30
    positions = torch.tensor([position for _, position in TOKENS])
    out = torch.full((len(TOKENS) + 3,), UNSET)
    native.compute_slot_mapping_cpu(
        table, out, state.slots, state.starts, positions, BLOCK, enabled, -1
    )
    slots = [table[row.slot, at // BLOCK].item() * BLOCK + at % BLOCK for row, at in TOKENS]
    assert out.tolist() == (slots if enabled else [-1] * len(TOKENS)) + [-1] * 3


def test_only_prefilling_rows_get_prompt_tokens(native, state):
    batch = state.slots, state.starts, state.tokens, state.prefill_len, state.computed
    native.prepare_prefill_inputs_cpu(state.input_ids, int32([[0] * SLOTS]), *batch)
    expected = [UNSET, UNSET] + [state.tokens[row.slot, at].item() for row, at in TOKENS[2:]]
    assert state.input_ids.tolist() == expected


def test_positions_and_lengths_continue_from_what_is_computed(native, state):
    positions, lengths = torch.full((len(TOKENS),), UNSET), int32([UNSET] * SLOTS)
    native.prepare_pos_seq_lens_cpu(state.slots, state.starts, state.computed, positions, lengths)
    assert positions.tolist() == [position for _, position in TOKENS]
    assert lengths.tolist() == [10, 8, 9, 9, 24, 0]


def test_multimodal_positions_are_stored_for_the_prompt_and_counted_after(native, state):
    stored = torch.arange(SLOTS * 3 * MAX_LEN, dtype=torch.int32).view(SLOTS * 3, MAX_LEN)
    delta, out = int32([-1, -2, -3, -4, -5, -6]), torch.full((3, len(TOKENS)), UNSET)
    native.prepare_mrope_positions_cpu(
        out, stored, delta, state.slots, state.starts, state.prefill_len, state.computed
    )
    for axis in range(3):
        assert out[axis].tolist() == [
            stored[3 * row.slot + axis, at] if at < row.prefill_len else at + delta[row.slot]
            for row, at in TOKENS
        ]


def test_only_decoding_rows_get_their_last_sample(native, state):
    sampled = torch.arange(50, 50 + SLOTS)[:, None]
    batch = state.starts, int32([10, 8, 9, 9, 24]), state.prefill_len, sampled[:, :0]
    logits_indices = native.combine_sampled_and_draft_tokens_cpu(
        state.input_ids, state.slots, sampled, *batch, int32(range(6)), len(ROWS), 1
    )
    assert logits_indices.tolist() == LAST_TOKENS
    assert state.input_ids.tolist() == [54, 50] + [UNSET] * (len(TOKENS) - 2)


def test_prompt_logprobs_score_the_next_token(native, state):
    targets = native.get_prompt_logprobs_token_ids_cpu(
        len(TOKENS), state.starts, state.slots, state.computed, state.tokens
    )
    assert len(targets) == len(TOKENS)
    assert targets[:-1].tolist() == [state.tokens[row.slot, at + 1] for row, at in TOKENS[:-1]]


@pytest.mark.parametrize("advance", [True, False])
def test_a_step_appends_its_samples(native, state, advance):
    total = by_slot(lambda row: max(row.prefill_len, row.computed + 1))
    last, tokens = torch.full((SLOTS, 1), UNSET), state.tokens.clone()
    state.slots[1] = -1
    samples = torch.arange(1, 6)[:, None], int32([1, 1, 1, 0, 1]), int32([0] * 5)
    starts = state.starts if advance else None
    native.post_update_cpu(state.slots, state.computed, last, None, *samples, starts, tokens, total)

    state.tokens[4, 10], state.tokens[5, 9] = 1, 3
    assert torch.equal(tokens, state.tokens)
    assert last.flatten().tolist() == [UNSET, UNSET, UNSET, 5, 1, 3]
    assert total.tolist() == [8, 20, 0, 25, 11, 10]
    assert state.computed.tolist() == ([7, 9, 0, 24, 10, 9] if advance else [7, 3, 0, 14, 9, 8])
