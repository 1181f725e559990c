"""The kernels for CPUs: Numba around explicit vectors. `docs/kernels.md` says how they work."""

from probkv_vllm.kernels.cpu.decoding import decode
from probkv_vllm.kernels.cpu.entries import norms, pack, write
from probkv_vllm.kernels.cpu.prefilling import prefill
from probkv_vllm.kernels.cpu.probing import probe
from probkv_vllm.kernels.cpu.scoring import score

__all__ = ["decode", "norms", "pack", "prefill", "probe", "score", "write"]
