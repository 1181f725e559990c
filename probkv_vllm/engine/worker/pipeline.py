"""What the ranks of a pipeline, which each hold some of the layers, say to one another.

It all goes by the host, in process groups of our own. So it is the same on one node or on several,
and never comes between the messages of vLLM's transport.

While serving, no worker waits here for a later rank. Under NCCL the last rank's broadcast of its
tokens is received only some steps on, and until then it can hold up that rank.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from vllm.distributed import GroupCoordinator, get_pp_group, get_tp_group
from vllm.logger import init_logger
from vllm.platforms import current_platform
from vllm.sequence import IntermediateTensors

from probkv_vllm.cache.arena import upload
from probkv_vllm.cache.download import Moment
from probkv_vllm.protocol.answers import Answer, ArenaSummary

logger = init_logger("vllm.probkv")

_Result = TypeVar("_Result")


class Pipeline:
    """Of one rank, which has the whole model. Every rank makes the same calls in the same order."""

    rank = 0

    def from_all(self, work: Callable[[], _Result]) -> list[_Result]:
        """Each rank's result, in order. If it raises on any, it raises on all."""
        return [work()]

    def pass_through(self, layers: Callable[[IntermediateTensors | None], Any]) -> None:
        """Run each rank's layers on the hidden states that those before them have made."""
        layers(None)

    def join(self, work: Callable[[], dict[int, Answer]]) -> dict[int, Answer]:
        """Its answers for the whole model, on the rank whose output reaches the scheduler. It does
        not wait for them. If it raises on any rank, so do they."""
        return work()


def connect(device: torch.device) -> Pipeline:
    """Every worker must call this at the same point."""
    ranks = get_pp_group()
    if ranks.world_size == 1:
        return Pipeline()
    for_passes, for_answers = _new_group(ranks), _new_group(ranks)
    return SplitPipeline(for_passes, for_answers, device, get_tp_group().rank_in_group == 0)


def _new_group(ranks: GroupCoordinator) -> Any:
    own, _ = dist.new_subgroups_by_enumeration(ranks.group_ranks, ranks.cpu_timeout, "gloo")
    return own


class SplitPipeline(Pipeline):
    def __init__(
        self,
        for_passes: dist.ProcessGroup,
        for_answers: dist.ProcessGroup,
        device: torch.device,
        speaks: bool,
    ) -> None:
        """The tensor-parallel ranks have the same answers, so only one of them `speaks`."""
        self.rank, self._last = for_passes.rank(), for_passes.size() - 1
        self._for_passes, self._for_answers = for_passes, for_answers
        self._device, self._speaks = device, speaks
        # These wait for the device and for the other ranks, while the worker takes its next steps.
        self._sender, self._courier = (
            ThreadPoolExecutor(1, name, current_platform.set_device, (device,))
            for name in ("probkv-passes", "probkv-answers")
        )

    def from_all(self, work: Callable[[], _Result]) -> list[_Result]:
        outcomes: list[Any] = [None] * (self._last + 1)
        own = _outcome(work)
        self._sender.submit(dist.all_gather_object, outcomes, own, self._for_passes).result()
        return _results(outcomes)

    def pass_through(self, layers: Callable[[IntermediateTensors | None], Any]) -> None:
        hidden = None  # This goes on if the layers raise, so that no later rank waits for ever.
        try:
            output = layers(self._receive() if self.rank else None)
            if self.rank < self._last:
                hidden = _download(output, self._device)
        finally:
            if self.rank < self._last:
                self._sender.submit(_outcome, partial(self._send, hidden))

    def _send(self, hidden: Callable[[], dict[str, Tensor]] | None) -> None:
        message = _outcome(hidden) if hidden else None
        dist.send_object_list([message], group=self._for_passes, group_dst=self.rank + 1)

    def _receive(self) -> IntermediateTensors:
        message: list[Any] = [None]
        dist.recv_object_list(message, group=self._for_passes, group_src=self.rank - 1)
        if not isinstance(hidden := message[0], dict):
            raise RuntimeError("The forward pass failed on an earlier rank of the pipeline.")
        return IntermediateTensors({name: upload(hidden[name], self._device) for name in hidden})

    def join(self, work: Callable[[], dict[int, Answer]]) -> dict[int, Answer]:
        try:
            answers = work()
        except Exception as error:  # vLLM would only log it, on any rank but the last.
            if self._speaks:
                self._courier.submit(self._gather, _Failure(str(error)))
            raise
        if not self._speaks:
            return {}
        parts = self._courier.submit(lambda: self._gather(_outcome(partial(_summaries, answers))))
        tickets = answers if self.rank == self._last else ()
        return {ticket: partial(_joined, parts, ticket) for ticket in tickets}

    def _gather(self, own: object) -> list[dict[int, ArenaSummary]]:
        outcomes: Any = [None] * (self._last + 1) if self.rank == self._last else None
        dist.gather_object(own, outcomes, group=self._for_answers, group_dst=self._last)
        return _results(outcomes or [])


def _download(hidden: IntermediateTensors, device: torch.device) -> Callable[[], dict[str, Tensor]]:
    """Copied now, as a model may use its buffers again. The host waits only when it asks."""
    copies = {name: each.to("cpu", non_blocking=True, copy=True) for name, each in hidden.items()}
    arrival = Moment(device)

    def wait() -> dict[str, Tensor]:
        arrival.wait()
        return copies

    return wait


def _summaries(answers: dict[int, Answer]) -> dict[int, ArenaSummary]:
    return {ticket: answer() for ticket, answer in answers.items()}


def _joined(parts: Future[list[dict[int, ArenaSummary]]], ticket: int) -> ArenaSummary:
    return ArenaSummary.of_pipeline([part[ticket] for part in parts.result()])


@dataclass(frozen=True)
class _Failure:
    """In words, as an exception may not survive pickling."""

    message: str


def _outcome(work: Callable[[], _Result]) -> _Result | _Failure:
    try:
        return work()
    except Exception as error:
        logger.exception("probkv failed on this rank of the pipeline.")
        return _Failure(str(error))


def _results(outcomes: list[Any]) -> list[Any]:
    for rank, outcome in enumerate(outcomes):
        if isinstance(outcome, _Failure):
            raise RuntimeError(f"On rank {rank} of the pipeline: {outcome.message}")
    return outcomes
