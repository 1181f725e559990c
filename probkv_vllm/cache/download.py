"""Results on their way to the host, which goes on queueing work meanwhile."""

import time

import numpy as np
import torch
from torch import Tensor


class Moment:
    """When the device gets to the work that is queued next."""

    def __init__(self, device: torch.device) -> None:
        self._on_host, self._event = time.perf_counter(), None
        if device.type != "cpu":
            self._event = torch.Event(device, enable_timing=True, blocking=True)
            self._event.record()

    def has_passed(self) -> bool:
        return self._event is None or self._event.query()

    def wait(self) -> None:
        if self._event is not None:
            self._event.synchronize()

    def seconds_since(self, earlier: "Moment") -> float:
        self.wait()
        if self._event is None or earlier._event is None:
            return self._on_host - earlier._on_host
        return earlier._event.elapsed_time(self._event) / 1000


class Download:
    """Of tensors that nothing writes again."""

    def __init__(self, *tensors: Tensor) -> None:
        self._copies = [tensor.to("cpu", non_blocking=True) for tensor in tensors]
        self.arrival = Moment(tensors[0].device)

    def wait(self) -> list[np.ndarray]:
        self.arrival.wait()
        return [copy.numpy() for copy in self._copies]
