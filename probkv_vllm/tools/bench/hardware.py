"""The machine that a benchmark ran on."""

import os
import platform
import re
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Hardware:
    cpu: str
    cores: int
    """The logical cores that this process may use."""
    memory_gib: float
    gpus: list[str]

    def __str__(self) -> str:
        return ", ".join([*self.gpus, self.cpu, f"{self.cores} cores", f"{self.memory_gib:g} GiB"])


def has_gpu() -> bool:
    import torch

    return torch.cuda.device_count() > 0


def software() -> dict[str, str]:
    return {name: version(name) for name in ("probkv-vllm", "vllm", "torch")}


def this_machine() -> Hardware:
    import torch  # Slow to import, and `--help` should not wait for it.

    name = re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return Hardware(
        cpu=name[1] if name else platform.machine(),
        cores=len(os.sched_getaffinity(0)),
        memory_gib=round(psutil.virtual_memory().total / 2**30, 1),
        gpus=[torch.cuda.get_device_name(gpu) for gpu in range(torch.cuda.device_count())],
    )
