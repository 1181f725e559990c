"""The pytest plugin of `make test-gpu`: nothing may fall back to the CPU, and pass there."""

import os
from itertools import count

import pytest
import torch

_numbers = count()


def pytest_configure():
    if not torch.cuda.is_available():
        raise pytest.UsageError("torch finds no GPU. `make test` needs none.")
    if os.environ.get("TRITON_INTERPRET") == "1":
        raise pytest.UsageError("TRITON_INTERPRET would run the kernels on the CPU. Unset it.")
    from vllm.platforms import current_platform

    if not current_platform.is_cuda_alike():
        raise pytest.UsageError("torch finds a GPU, but vLLM does not. Check `nvidia-smi`.")


def pytest_itemcollected(item):
    """These share no fixture, and spend their time compiling, so any process may take each."""
    if item.path.parent.name in ("kernels", "cache", "models", "doctor"):
        item.add_marker(pytest.mark.xdist_group(str(next(_numbers))))


def pytest_collection_modifyitems(items):
    mixed = "kernels", "cache"
    items[:] = [item for item in items if item.path.parent.name not in mixed or _on_gpu(item)]


def _on_gpu(item):
    family = item.callspec.params.get("family") if hasattr(item, "callspec") else None
    return "gpu_device" in item.fixturenames or family == "gpu"
