"""Where each family of kernels runs: Triton's on the GPU, or without one in the interpreter."""

import pytest
import torch

from probkv_vllm.kernels.gpu import spec
from probkv_vllm.kernels.gpu.interpreter import interpreting


@pytest.fixture
def fresh_specs():
    spec._spec.cache_clear()
    yield
    spec._spec.cache_clear()


@pytest.fixture
def interpreter():
    with interpreting():
        yield torch.device("cpu")


@pytest.fixture
def gpu_device(request):
    if torch.cuda.is_available():
        return torch.device("cuda")
    return request.getfixturevalue("interpreter")
