"""What the benchmarks without a server share: the device, the clock, the scales and the file."""

import json
import os
import time
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from dataclasses import asdict
from itertools import accumulate
from pathlib import Path
from typing import Any

import torch

from probkv_vllm.kernels import Kernels, load
from probkv_vllm.tools.arguments import positive
from probkv_vllm.tools.bench.hardware import this_machine
from probkv_vllm.tools.errors import CommandError

Contender = Callable[[], object]


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--device", choices=["cpu", "cuda"], help="(default: cuda if there is one)")
    parser.add_argument(
        "--rounds", type=positive, default=7, help="timings to take the best of (default: 7)"
    )
    parser.add_argument("--json", type=Path, metavar="PATH", help="also write the results here")


def kernels_on(name: str | None) -> tuple[Kernels, torch.device]:
    has_gpu = torch.cuda.is_available()
    if name == "cuda" and not has_gpu:
        raise CommandError("--device is cuda, but torch finds no GPU.")
    on_gpu = has_gpu and name != "cpu"
    return load("gpu" if on_gpu else "cpu"), torch.device("cuda" if on_gpu else "cpu")


def save(path: Path, benchmark: str, device: torch.device, **results: Any) -> None:
    header = {"format": f"probkv-bench-{benchmark}", "version": 1}
    results = header | {"device": device.type, "hardware": this_machine(), **results}
    path.write_text(json.dumps(results, indent=2, default=asdict) + "\n", encoding="utf-8")


def best_times(contenders: Sequence[Contender], rounds: int, device: torch.device) -> list[float]:
    """They take turns, after a warm-up, so that drift falls on all alike."""

    def seconds(contender: Contender) -> float:
        start = time.perf_counter()
        contender()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter() - start

    _warm_up, *timings = ([seconds(each) for each in contenders] for _ in range(1 + rounds))
    return [min(times) for times in zip(*timings, strict=True)]


def peak_bytes(contender: Contender, device: torch.device) -> int:
    """The most that torch held on the device at once, beyond what it held before."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # It would log each start and stop.
    with torch.autograd.profiler.profile(profile_memory=True, use_kineto=True) as profile:
        contender()
    changes = sorted(
        (event.start_ns(), event.nbytes())
        for event in profile.kineto_results.events()
        if event.name() == "[memory]" and event.device_type().name.lower() == device.type
    )
    return max(accumulate((change for _, change in changes), initial=0))
