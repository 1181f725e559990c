"""A worker extension that breaks a kernel as it is imported."""

import torch

from probkv_vllm import kernels

_family = kernels.load("gpu" if torch.cuda.is_available() else "cpu")
_write = _family.write
_family.write = lambda pool, layer, key, value, slots: _write(pool, layer, key, value, slots // 2)


class WritesToTheWrongBlock:
    pass
