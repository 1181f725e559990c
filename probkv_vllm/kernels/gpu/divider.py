"""Divide a step once for all of a group's layers. `decode` and `prefill` alone do so in each."""

from collections.abc import Callable

from torch import Tensor

from probkv_vllm.kernels.gpu.attending import attend_divided
from probkv_vllm.kernels.gpu.division import Division, divide, new_division
from probkv_vllm.kernels.gpu.spec import TUNING, Spec, Tuning, Work, spec_of
from probkv_vllm.kernels.layout import Batch, Logits, Pool

Attend = Callable[[Pool, int, Tensor, Batch, Logits, Tensor], None]


class Divider:
    """For batches of up to `rows`, in layers whose queries and window are like these.

    Each method returns what stands for the kernel of its name, in that step. The divisions never
    move, so a graph that has captured one step's kernel replays with a later step's division.
    """

    def __init__(self, rows: int, query: Tensor, logits: Logits, tuning: Tuning = TUNING) -> None:
        self._rows, self._query, self._logits, self._tuning = rows, query, logits, tuning
        self._divisions: dict[int, Division] = {}

    def decode(self, pool: Pool, batch: Batch) -> Attend:
        return self._divided("decode", batch.decode_queries, pool, batch)

    def prefill(self, pool: Pool, batch: Batch) -> Attend:
        return self._divided("prefill", 0, pool, batch)

    def _divided(self, work: Work, decode_queries: int, pool: Pool, batch: Batch) -> Attend:
        geometry = pool.geometry

        def spec_for(query: Tensor, logits: Logits) -> Spec:
            return spec_of(work, geometry, query, logits, decode_queries, self._tuning)

        spec, device = spec_for(self._query, self._logits), self._query.device
        if decode_queries not in self._divisions:
            self._divisions[decode_queries] = new_division(
                geometry.layers, self._rows, spec, device
            )
        division = self._divisions[decode_queries]
        divide(pool, batch, spec, division)

        def attend(
            pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
        ) -> None:
            attend_divided(
                pool, layer, query, batch, logits, out, spec_for(query, logits), division
            )

        return attend
