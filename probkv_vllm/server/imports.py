"""Runs a function when a module is imported, so that patching it never forces its import."""

import importlib.util
import sys
from collections.abc import Callable, Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def when_imported(name: str, patch: Callable[[ModuleType], None]) -> None:
    """Call `patch(module)` now if the module is loaded, or else before its importer sees it."""
    if name in sys.modules:
        patch(sys.modules[name])
    else:
        _WATCHER.pending[name] = patch
        if _WATCHER not in sys.meta_path:
            sys.meta_path.insert(0, _WATCHER)


class _Watcher(MetaPathFinder):
    def __init__(self) -> None:
        self.pending: dict[str, Callable[[ModuleType], None]] = {}

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        # Out of `pending` for the moment, so that the ordinary finders answer.
        patch = self.pending.pop(name, None)
        if patch is None:
            return None
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            # A module may be looked for without being imported.
            self.pending[name] = patch
        execute = spec.loader.exec_module

        def exec_module(module: ModuleType) -> None:
            execute(module)
            patch(module)

        spec.loader.exec_module = exec_module
        return spec


_WATCHER = _Watcher()
