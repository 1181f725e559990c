"""The Triton kernels. `docs/gpu.md` says how they are built, and how far they have been checked."""

from probkv_vllm.kernels.gpu.attending import decode, prefill
from probkv_vllm.kernels.gpu.probing import probe
from probkv_vllm.kernels.gpu.scoring import score
from probkv_vllm.kernels.gpu.storage import norms, pack, write

__all__ = ["decode", "norms", "pack", "prefill", "probe", "score", "write"]
