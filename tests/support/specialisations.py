"""A worker extension that notes each form in which Triton would compile a kernel of ours."""

from functools import cache

from triton.backends.compiler import GPUTarget
from triton.compiler import make_backend
from triton.runtime.interpreter import InterpretedFunction
from triton.runtime.jit import JITFunction, create_function_from_signature

_seen, _new = set(), []


class Specialisations:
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


def _noting(run):
    def noted(kernel, *args, grid, warmup, **kwargs):
        if kernel.fn.__module__.startswith("probkv_vllm."):
            _, *key = _binder(kernel)(*args, **kwargs)
            if (form := f"{kernel.fn.__name__}: {key}") not in _seen:
                _seen.add(form)
                _new.append(form)
        return run(kernel, *args, grid=grid, warmup=warmup, **kwargs)

    return noted


for kind in (JITFunction, InterpretedFunction):
    kind.run = _noting(kind.run)
