"""Lets vLLM's official wheel, which is built for CUDA, serve on a machine with no GPU."""

import functools
import logging
import os
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from wrapt import register_post_import_hook

from probkv_vllm.seams import UnsupportedVllm, check_version

PLATFORM = "probkv_vllm.cpu_platform.platform.PortableCpuPlatform"

_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA_VENDOR = "0x10de"
_DISPLAY_CLASS = "0x03"

# vLLM gives a handler only to the loggers under its own name.
logger = logging.getLogger(f"vllm.{__name__}")


def detect() -> str | None:
    """The `vllm.platform_plugins` entry: our platform, unless vLLM has any other to run on."""
    try:
        check_version()
    except UnsupportedVllm:
        return None  # The general plugin says so.
    if any(_finds_a_platform(probe) for probe in _other_probes()):
        return None
    if gpus := _nvidia_gpus():
        _warn_of_unusable(gpus)

    # With no driver, vLLM enables Triton exactly when this variable is set and empty.
    if interpreting():
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    elif not os.environ.get("CUDA_VISIBLE_DEVICES", "").strip():
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)
    _offer_offloading()
    return PLATFORM


def interpreting() -> bool:
    """Whether to run vLLM's GPU model runner, in Triton's interpreter."""
    return os.environ.get("TRITON_INTERPRET") == "1"


@functools.cache
def _offer_offloading() -> None:
    """In every process, as the scheduler too asks what the platform's runtime can do."""

    def register(module: ModuleType) -> None:
        runtime = f"{__name__}.offloading", "Runtime"
        module.DeviceRuntimeFactory.register(module.PlatformEnum.CPU, *runtime)

    register_post_import_hook(register, "vllm.v1.kv_offload.cpu.platforms.factory")


def _other_probes() -> list[Callable[[], str | None]]:
    from vllm import envs
    from vllm.platforms import builtin_platform_plugins

    allowed = envs.VLLM_PLUGINS
    plugins = [
        lambda entry=entry: entry.load()()
        for entry in entry_points(group="vllm.platform_plugins")
        if entry.module != __name__ and (allowed is None or entry.name in allowed)
    ]
    return [*builtin_platform_plugins.values(), *plugins]


def _finds_a_platform(probe: Callable[[], str | None]) -> bool:
    try:
        return probe() is not None
    except Exception:  # vLLM runs the same probe, and reports its failure.
        return False


def _nvidia_gpus() -> tuple[str, ...]:
    """Their PCI addresses. The bus lists a GPU whatever the state of its driver."""
    try:
        return tuple(
            device.name
            for device in sorted(_PCI_DEVICES.iterdir())
            if (device / "vendor").read_text().startswith(_NVIDIA_VENDOR)
            and (device / "class").read_text().startswith(_DISPLAY_CLASS)
        )
    except OSError:
        return ()


@functools.cache  # vLLM calls `detect` twice.
def _warn_of_unusable(gpus: tuple[str, ...]) -> None:
    logger.warning(
        "SERVING ON THE CPU, although this machine has an NVIDIA GPU (PCI %s): vLLM cannot reach "
        "it. Check the driver with `nvidia-smi`, and that a container was given the GPU.",
        ", ".join(gpus),
    )
