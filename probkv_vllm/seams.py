"""Checks that vLLM still has what we override, patch or read.

An override of a method that has been renamed is never called, and nothing says so. Each process
therefore lists its seams in a `seams.py` of its own, and checks them as it starts.
"""

import inspect
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

SUPPORTED_VLLM = "0.36"

Seams = Mapping[Any, Sequence[str]]
"""By owner, which is a class, module or function, or its name: `attribute`, or `function(a, b)`
with the leading parameters that we count on."""


class UnsupportedVllm(RuntimeError):
    pass


def check_version() -> None:
    from vllm import __version__

    if not __version__.startswith(f"{SUPPORTED_VLLM}."):
        raise UnsupportedVllm(
            f"probkv supports vLLM {SUPPORTED_VLLM}.*, and this is vLLM {__version__}. "
            f"Install 'vllm=={SUPPORTED_VLLM}.*', or serve without --attention-backend probkv."
        )


def check(seams: Seams) -> None:
    if gone := list(missing(seams)):
        raise UnsupportedVllm(
            f"probkv needs what this build of vLLM lacks or has changed: {'; '.join(gone)}. "
            f"Install a release of vLLM {SUPPORTED_VLLM}, or serve without --attention-backend "
            "probkv. If this is a release, please report this message."
        )


def missing(seams: Seams) -> Iterator[str]:
    for owner, own in seams.items():
        try:
            found = pkgutil.resolve_name(owner) if isinstance(owner, str) else owner
        except (ImportError, AttributeError):
            yield owner
        else:
            yield from (f"{found.__name__}.{seam}" for seam in own if not _has(found, seam))


def _has(owner: Any, seam: str) -> bool:
    name, is_function, listed = seam.removesuffix(")").partition("(")
    if not is_function:
        return hasattr(owner, name) or name in _names_in(owner)
    if not callable(function := getattr(owner, name, None)):
        return False
    leading = listed.replace(",", " ").split()
    parameters = [each for each in inspect.signature(function).parameters if each != "self"]
    return parameters[: len(leading)] == leading


def _names_in(owner: Any) -> Iterator[str]:
    """An instance's attributes show only in annotations, and in the code that sets them."""
    if inspect.isfunction(owner):
        yield from inspect.unwrap(owner).__code__.co_names
    for base in getattr(owner, "__mro__", ()):
        yield from inspect.get_annotations(base)
        for method in filter(inspect.isfunction, vars(base).values()):
            yield from _names_in(method)
