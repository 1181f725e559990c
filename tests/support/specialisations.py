"""A worker extension that notes each form in which Triton would compile a kernel of ours."""

from collections import defaultdict
from difflib import ndiff
from functools import cache

from triton.backends.compiler import GPUTarget
from triton.compiler import make_backend
from triton.runtime.interpreter import InterpretedFunction
from triton.runtime.jit import JITFunction, create_function_from_signature

from tests.support.arenas import Recorder

_seen, _new = defaultdict(set), []


class Specialisations(Recorder):
    def new_specialisations(self):
        """Since the last call."""
        found, _new[:] = [*_new], []
        return found


@cache
def _binder(kernel):
    """Triton's own, which works out the key of its cache of compiled kernels."""
    if isinstance(kernel, InterpretedFunction):
        kernel = JITFunction(kernel.fn, **kernel.kwargs)
    backend = make_backend(GPUTarget("cuda", 90, 32))
    return create_function_from_signature(kernel.signature, kernel.params, backend)


def _changes(old, new):
    return " ".join(f"[{i}] {w}" for i, w in enumerate(ndiff(old, new)) if w[0] in "+-")


def _noting(run):
    def noted(kernel, *args, grid, warmup, **kwargs):
        if kernel.fn.__module__.startswith("probkv_vllm."):
            _, *key = _binder(kernel)(*args, **kwargs)
            name, form = kernel.fn.__name__, tuple(str(key).split())
            if form not in _seen[name]:
                changes = (_changes(known, form) for known in _seen[name])
                _new.append(f"{name}: {min(changes, key=len, default='its first')}")
                _seen[name].add(form)
        return run(kernel, *args, grid=grid, warmup=warmup, **kwargs)

    return noted


for kind in (JITFunction, InterpretedFunction):
    kind.run = _noting(kind.run)
