"""The entry point that vLLM calls in each of its processes, whether or not probkv is selected."""

import logging
from functools import partial, wraps
from types import ModuleType
from typing import Any

from wrapt import register_post_import_hook

from probkv_vllm import seams
from probkv_vllm.engine.names import BACKEND

# vLLM gives a handler only to the loggers under its own name.
logger = logging.getLogger("vllm.probkv")


def register() -> None:
    """Never raises: what is wrong stops only an engine that selects probkv."""
    failure = None
    try:
        _install()
    except Exception as error:
        logger.warning("probkv is installed, but switched off. %s", error)
        failure = error
    register_post_import_hook(partial(_check_when_selected, failure), "vllm.engine.arg_utils")


def _install() -> None:
    seams.check_version()

    from probkv_vllm.engine import compat as engine
    from probkv_vllm.server import compat as frontend

    engine.install()
    frontend.install()


def _check_when_selected(failure: Exception | None, module: ModuleType) -> None:
    """This runs on any version of vLLM, so it takes nothing for granted."""
    arguments: Any = getattr(module, "EngineArgs", None)
    if not (create := getattr(arguments, "create_engine_config", None)):
        return

    @wraps(create)
    def create_engine_config(self: Any, *args: Any, **kwargs: Any) -> Any:
        if _selects_probkv(self):
            if failure:
                raise failure
            from probkv_vllm.server.seams import SEAMS

            seams.check(SEAMS)
        return create(self, *args, **kwargs)

    arguments.create_engine_config = create_engine_config


def _selects_probkv(arguments: Any) -> bool:
    nested = getattr(getattr(arguments, "attention_config", None), "backend", None)
    backend = getattr(arguments, "attention_backend", None) or nested
    return str(getattr(backend, "name", backend)).upper() == BACKEND
