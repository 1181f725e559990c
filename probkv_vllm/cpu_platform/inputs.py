"""The model runner's bookkeeping operators: from per-request state to a step's inputs, and back.

State is indexed by a request's slot, and `idx_mapping` gives the slot of each row of the batch.
Row r owns tokens `query_start_loc[r]:query_start_loc[r + 1]`. The work is done on NumPy views,
which cost a fraction of torch's per call. The runner refuses speculative decoding, so a row has one
logit and samples at most one token.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Indices = NDArray[np.integer]


def _per_token(values: Indices, query_start_loc: Tensor) -> Indices:
    """[rows] → [tokens]."""
    return np.repeat(values, np.diff(query_start_loc.numpy()[: len(values) + 1]))


def _locate(
    idx_mapping: Tensor, query_start_loc: Tensor, num_computed_tokens: Tensor
) -> tuple[Indices, Indices]:
    """Each token's request slot, and its position in that request."""
    slots = idx_mapping.numpy()
    shifts = num_computed_tokens.numpy()[slots] - query_start_loc.numpy()[: len(slots)]
    shifts = _per_token(shifts, query_start_loc)
    return _per_token(slots, query_start_loc), shifts + np.arange(len(shifts))


def gather_block_table(
    block_table: Tensor, output: Tensor, idx_mapping: Tensor, num_blocks: Tensor, num_rows: int
) -> None:
    """Copy each row's blocks. The caller has zeroed the first `num_rows` rows of `output`."""
    slots = idx_mapping.numpy()
    counts = num_blocks.numpy()[slots]
    width = counts.max(initial=0)
    owned = np.arange(width) < counts[:, None]
    output.numpy()[: len(slots), :width] = block_table.numpy()[slots, :width] * owned


def compute_slot_mapping(
    block_table: Tensor,
    slot_mapping: Tensor,
    idx_mapping: Tensor,
    query_start_loc: Tensor,
    positions: Tensor,
    block_size: int,
    enabled: bool,
    pad_slot_id: int,
) -> None:
    """Where in the pool each token's key and value go."""
    out = slot_mapping.numpy()
    out.fill(pad_slot_id)
    if enabled:
        slots = _per_token(idx_mapping.numpy(), query_start_loc)
        page, offset = np.divmod(positions.numpy()[: len(slots)], block_size)
        out[: len(slots)] = block_table.numpy()[slots, page].astype(np.int64) * block_size + offset


def prepare_prefill_inputs(
    input_ids: Tensor,
    next_prefill_tokens: Tensor,
    idx_mapping: Tensor,
    query_start_loc: Tensor,
    all_token_ids: Tensor,
    prefill_len: Tensor,
    num_computed_tokens: Tensor,
) -> None:
    """Fill in the prompt tokens. Only a draft model would read `next_prefill_tokens`."""
    slots, positions = _locate(idx_mapping, query_start_loc, num_computed_tokens)
    prompt = np.flatnonzero(positions < prefill_len.numpy()[slots])
    input_ids.numpy()[prompt] = all_token_ids.numpy()[slots[prompt], positions[prompt]]


def prepare_pos_seq_lens(
    idx_mapping: Tensor,
    query_start_loc: Tensor,
    num_computed_tokens: Tensor,
    positions: Tensor,
    seq_lens: Tensor,
) -> None:
    """Each token's position, and each row's length after this step (0 for unused rows)."""
    rows = len(idx_mapping)
    _, located = _locate(idx_mapping, query_start_loc, num_computed_tokens)
    positions.numpy()[: len(located)] = located
    scheduled = np.diff(query_start_loc.numpy()[: rows + 1])
    seq_lens.numpy()[:rows] = num_computed_tokens.numpy()[idx_mapping.numpy()] + scheduled
    seq_lens.numpy()[rows:] = 0


def prepare_mrope_positions(
    positions: Tensor,
    prefill_positions: Tensor,
    prefill_delta: Tensor,
    idx_mapping: Tensor,
    query_start_loc: Tensor,
    prefill_len: Tensor,
    num_computed_tokens: Tensor,
) -> None:
    """Multimodal positions, [axes, tokens]: stored for a prompt, and counted on after it."""
    slots, located = _locate(idx_mapping, query_start_loc, num_computed_tokens)
    stored = prefill_positions.unflatten(0, (-1, len(positions))).numpy()[slots, :, located].T
    counted = located + prefill_delta.numpy()[slots]
    prompt = located < prefill_len.numpy()[slots]
    positions.numpy()[:, : len(slots)] = np.where(prompt, stored, counted)


def combine_sampled_and_draft_tokens(
    input_ids: Tensor,
    idx_mapping: Tensor,
    last_sampled_tokens: Tensor,
    query_start_loc: Tensor,
    seq_lens: Tensor,
    prefill_len: Tensor,
    draft_tokens: Tensor,
    cu_num_logits: Tensor,
    num_logits: int,
    num_new_sampled_tokens: int,
) -> Tensor:
    """Feed each decoding row its last sample, and return the index of every row's last token."""
    slots = idx_mapping.numpy()
    last = query_start_loc.numpy()[1 : len(slots) + 1].astype(np.int64) - 1
    decoding = seq_lens.numpy()[: len(slots)] > prefill_len.numpy()[slots]
    input_ids.numpy()[last[decoding]] = last_sampled_tokens.numpy()[slots[decoding], 0]
    return torch.from_numpy(last)


def get_prompt_logprobs_token_ids(
    num_tokens: int,
    query_start_loc: Tensor,
    idx_mapping: Tensor,
    num_computed_tokens: Tensor,
    all_token_ids: Tensor,
) -> Tensor:
    """The token that follows each one. The caller discards what follows a prompt's last."""
    slots, positions = _locate(idx_mapping, query_start_loc, num_computed_tokens)
    following = np.minimum(positions + 1, all_token_ids.shape[1] - 1)
    return torch.from_numpy(all_token_ids.numpy()[slots, following].astype(np.int64))


def post_update(
    idx_mapping: Tensor,
    num_computed_tokens: Tensor,
    last_sampled_tokens: Tensor,
    output_bin_counts: Tensor | None,
    sampled_tokens: Tensor,
    num_sampled: Tensor,
    num_rejected: Tensor,
    query_start_loc: Tensor | None,
    all_token_ids: Tensor,
    total_len: Tensor,
) -> None:
    """Record a step. A negative slot is a request that has left; this runner keeps no counts."""
    slots = idx_mapping.numpy()
    present = slots >= 0
    if query_start_loc is not None:
        scheduled = np.diff(query_start_loc.numpy()[: len(slots) + 1])
        num_computed_tokens.numpy()[slots[present]] += scheduled[present]

    sampled = present & (num_sampled.numpy() > 0)
    slots, tokens = slots[sampled], sampled_tokens.numpy()[sampled, 0]
    last_sampled_tokens.numpy()[slots, 0] = tokens
    # A sequence that has filled the model's length samples once more, with nowhere to put it.
    ends = total_len.numpy()[slots]
    fits = ends < all_token_ids.shape[1]
    all_token_ids.numpy()[slots[fits], ends[fits]] = tokens[fits]
    total_len.numpy()[slots] += 1
