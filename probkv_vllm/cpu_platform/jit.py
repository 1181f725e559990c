"""Numba compilation that is kept between runs."""

from collections.abc import Callable
from typing import Any

import numba


def cached_jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached on disk if there is anywhere to write."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # A read-only installation, run by a user with no home.
            return numba.njit(nogil=True, **options)(function)

    return decorate
