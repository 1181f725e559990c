"""Lets vLLM's offloading connector run without a device: each copy is done as it is submitted."""

import ctypes
import time
from collections.abc import Sequence

import numpy as np
from vllm.v1.kv_offload.cpu.engines.base import CopyBatch, CopyEngine, CopyStream
from vllm.v1.kv_offload.cpu.platforms.base import DeviceRuntime, RuntimeCapabilities


class Runtime(DeviceRuntime):
    capabilities = RuntimeCapabilities(cpu_offload=True, shared_region=True)

    def create_copy_engine(
        self, *, device_to_cpu: bool, host_memory_is_pinned: bool, page_sizes: Sequence[int]
    ) -> CopyEngine:
        return _Engine(device_to_cpu)


class _Engine(CopyEngine):
    def __init__(self, device_to_cpu: bool) -> None:
        self.device_to_cpu = device_to_cpu

    def new_stream(self) -> CopyStream:
        return _Stream()

    def new_batch(self, num_ops: int) -> CopyBatch:
        return CopyBatch(*np.empty((2, num_ops), np.uint64), np.empty(num_ops, np.int64))


class _Stream(CopyStream):
    _seconds: float | None = None

    def submit(self, batch: CopyBatch, num_ops: int) -> None:
        started = time.perf_counter()
        columns = (
            each[:num_ops].tolist() for each in (batch.dst_ptrs, batch.src_ptrs, batch.sizes)
        )
        for target, source, size in zip(*columns, strict=True):
            ctypes.memmove(target, source, size)
        self._seconds = time.perf_counter() - started

    def done(self) -> bool:
        return True

    def elapsed_seconds(self) -> float | None:
        return self._seconds

    def _nothing_is_pending(self, *_: object) -> None:
        pass

    wait_for_compute = make_compute_wait = wait_for = synchronize = abort = _nothing_is_pending
