"""Reads a chain's kept entries back from the pool, for a report."""

from collections.abc import Callable
from itertools import accumulate

import numpy as np
import torch

from probkv_vllm.cache.arena import Arena, positions_and_counts
from probkv_vllm.cache.download import Download
from probkv_vllm.cache.shard import Shard
from probkv_vllm.kernels.layout import Pool
from probkv_vllm.protocol.answers import Entries


def list_entries(chain: list[Arena], pool: Pool, shard: Shard) -> Callable[[], Entries]:
    """Of all heads in these layers. The blocks are read now; the host waits only when it asks."""
    geometry, blocks = pool.geometry, torch.cat([arena.blocks for arena in chain])
    origins, log_weights, _ = pool.bookkeeping(chain[0].bits)
    per_block = origins.shape[1]
    stored = (
        torch.stack([arena.lengths for arena in chain]),
        origins[blocks].long(),
        log_weights[blocks].float(),
    )
    download = Download(
        *(shard.whole_model(each.view(1, 1, -1))[0].contiguous() for each in stored)
    )
    first_blocks = list(accumulate((len(arena.blocks) for arena in chain[:-1]), initial=0))

    def entries() -> Entries:
        lengths, origins, log_weights = download.wait()
        lengths = lengths.reshape(len(lengths), len(chain), geometry.heads)
        ends = lengths.cumsum(-1) + per_block * np.array(first_blocks)[:, None]
        layers = [
            [
                (rank, _runs(ends[rank, :, head], lengths[rank, :, head]))
                for rank in range(len(lengths))
                for head in range(layer * geometry.kv_heads, (layer + 1) * geometry.kv_heads)
            ]
            for layer in range(geometry.layers)
        ]
        fields = *positions_and_counts(origins), log_weights
        return Entries(
            *([[field[at].tolist() for at in layer] for layer in layers] for field in fields)
        )

    return entries


def _runs(ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.concatenate(
        [np.arange(end - length, end) for end, length in zip(ends, lengths, strict=True)]
    )
