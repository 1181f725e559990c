"""Attention, scoring and packing over vLLM's pool: Numba for CPUs, Triton for GPUs."""

from importlib import import_module
from typing import Literal, Protocol, cast

from torch import Tensor

from probkv_vllm.kernels.layout import Batch, Logits, Pool, Probing, Scoring
from probkv_vllm.kernels.rotary import Rotary


class Kernels(Protocol):
    """What `cpu` and `gpu` both provide. Sums are in float32, whatever the pool's type.

    `query` and `out` are [tokens, kv_heads * group, head_size], and `key` and `value` are [tokens,
    kv_heads, head_size]. Their tokens need not be adjacent in memory; all else is contiguous.
    """

    def write(self, pool: Pool, layer: int, key: Tensor, value: Tensor, slots: Tensor) -> None:
        """Store the first `len(slots)` tokens. `slots` is vLLM's int64 slot mapping, `block *
        block_size + offset`, and negative for padding. For fp8, divide by the scales and clamp."""

    def decode(
        self, pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
    ) -> None:
        """Corrected attention for the first `batch.decodes` rows. Padding rows get zeros."""

    def prefill(
        self, pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
    ) -> None:
        """Causal corrected attention for the other rows, whose entries are already written."""

    def score(
        self, pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, scoring: Scoring
    ) -> None:
        """Add Σ_j query_weights[j] · p_j(i) to `scoring.sums[layer, head, column of i]`, where
        p_j is query j's causal corrected attention, averaged over the head's group."""

    def probe(
        self,
        pool: Pool,
        layer: int,
        query: Tensor,
        rotary: Rotary | None,
        batch: Batch,
        logits: Logits,
        probing: Probing,
    ) -> None:
        """Add Σ_j p_j(i)² to `probing.sums[layer, head, column of i]`, over the probes j of all
        of the head's group, or with `probing.maximum` raise it to every p_j(i).

        The probes are the queries after `rotary`, if any. `Probing` says what p_j's softmax runs
        over.
        """

    def norms(self, pool: Pool, slots: Tensor) -> tuple[Tensor, Tensor]:
        """‖k‖ and ‖v‖ in float32, shaped like the int64 `slots`; 0 where a slot is negative.

        They are those of the stored numbers, without `pool.scales`.
        """

    def pack(
        self, pool: Pool, sources: Tensor, targets: Tensor, log_weights: Tensor, origins: Tensor
    ) -> None:
        """Copy the entries in slots `sources` to the arena slots `targets`, and store their
        bookkeeping. All four have one shape; a negative target drops its entry."""


def load(family: Literal["cpu", "gpu"]) -> Kernels:
    """Import one family, so that a GPU node never loads Numba, nor a CPU node Triton's kernels."""
    return cast(Kernels, import_module(f"{__name__}.{family}"))
