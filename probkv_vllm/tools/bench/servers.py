"""The servers that a benchmark compares: probkv and stock vLLM, on pools of the same bytes."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING

from probkv_vllm.tools.bench.driver import Driver
from probkv_vllm.tools.bench.hardware import has_gpu
from probkv_vllm.tools.client import Client
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.launch import serve

if TYPE_CHECKING:
    from vllm.config import ModelConfig
    from vllm.engine.arg_utils import AsyncEngineArgs

PROBKV, STOCK, FP8, TURBOQUANT = "probkv", "stock", "fp8", "turboquant"
CACHE_TYPES = {FP8: "fp8", TURBOQUANT: "turboquant_4bit_nc"}
"""The servers that are stock vLLM with a quantised cache, and their `--kv-cache-dtype`."""
STOCK_BLOCK_SIZE = 64
CPU_NOTE = "On a CPU, stock vLLM has no attention of its own here, so stock runs probkv's too."
TURBOQUANT_NOTE = (
    f"{TURBOQUANT} is vLLM's {CACHE_TYPES[TURBOQUANT]} cache. It forces FlashAttention 2 and, "
    "except in hybrids, leaves the first two and last two layers in 16 bits."
)


class Servers:
    """They differ only in the flag, or in the cache's type. Each keeps its own block size."""

    def __init__(
        self,
        names: Sequence[str],
        model: str,
        arguments: Sequence[str],
        pool_tokens: int,
        logs: Path,
        api_key: str | None = None,
    ) -> None:
        """With room for `pool_tokens` in the model's own type. The arguments must suit `names`."""
        engine, config = _as_vllm_reads(model, arguments)
        _require_free_pool(engine)
        if TURBOQUANT in names:
            _require_turboquant(engine, config)
        self.pool_bytes = pool_tokens * _token_bytes(engine, config)
        self.model, self.arguments, self.logs, self.api_key = model, arguments, logs, api_key

    @contextmanager
    def running(self, name: str) -> Iterator[Driver]:
        self.logs.mkdir(parents=True, exist_ok=True)
        path, ours = self.logs / f"{name}.log", name == PROBKV
        print(f"Starting the {name} server; its log is {path}", file=sys.stderr)
        # On a CPU, the plugin is also vLLM's platform.
        env = {"VLLM_PLUGINS": ",".join(other_plugins())} if has_gpu() and not ours else {}
        arguments = [*self.arguments, f"--kv-cache-memory-bytes={self.pool_bytes}"]
        if name in CACHE_TYPES:
            arguments.append(f"--kv-cache-dtype={CACHE_TYPES[name]}")
        with (
            path.open("w+b") as log,
            serve(self.model, arguments, backend=PROBKV if ours else None, env=env, log=log) as url,
        ):
            yield Driver(Client(url, api_key=self.api_key))


def require_hardware(names: Sequence[str]) -> None:
    for name in names:
        if name in CACHE_TYPES and not has_gpu():
            raise CommandError(
                f"vLLM's {CACHE_TYPES[name]} cache needs a GPU, and torch finds none. "
                f"Leave out {name}."
            )


def notes(names: Sequence[str]) -> list[str]:
    if not has_gpu():
        return [CPU_NOTE]
    return [TURBOQUANT_NOTE] if TURBOQUANT in names else []


def other_plugins() -> list[str]:
    """What vLLM would load, less probkv, whose frontend would otherwise see stock's requests."""
    groups = ("vllm.general_plugins", "vllm.platform_plugins")
    installed = [entry.name for group in groups for entry in entry_points(group=group)]
    allowed = os.environ.get("VLLM_PLUGINS", ",".join(installed))
    return [name for name in allowed.split(",") if name != PROBKV]


def _as_vllm_reads(model: str, arguments: Sequence[str]) -> tuple["AsyncEngineArgs", "ModelConfig"]:
    from vllm.engine.arg_utils import AsyncEngineArgs  # Slow to import.
    from vllm.entrypoints.cli.serve import ServeSubcommand
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    parser = FlexibleArgumentParser(prog="vllm")
    ServeSubcommand().subparser_init(parser.add_subparsers())
    try:
        parsed = parser.parse_args(["serve", model, *arguments])
        parsed.model = model
        engine = AsyncEngineArgs.from_cli_args(parsed)
        return engine, engine.create_model_config()
    except ValueError as error:
        raise CommandError(f"vLLM cannot serve {model}: {' '.join(str(error).split())}") from None


def _require_free_pool(engine: "AsyncEngineArgs") -> None:
    for flag, given in {
        "--attention-backend probkv": PROBKV in str(engine.attention_backend).lower(),
        "--kv-cache-dtype": engine.kv_cache_dtype != "auto",
        "--kv-cache-memory-bytes": engine.kv_cache_memory_bytes,
        "--num-gpu-blocks-override": engine.num_gpu_blocks_override,
    }.items():
        if given:
            raise CommandError(
                f"leave {flag} out of vLLM's arguments and config: "
                "the command sets each server's backend and pool."
            )


def _require_turboquant(engine: "AsyncEngineArgs", config: "ModelConfig") -> None:
    """vLLM would say so only as it starts, after the other servers' long runs."""
    if engine.attention_backend or engine.attention_config.backend:
        raise CommandError(
            f"leave the attention backend out of vLLM's arguments and config: under {TURBOQUANT}, "
            "vLLM chooses one for the quantised layers and another for the rest."
        )
    if config.dtype.itemsize != 2:
        raise CommandError(
            f"{TURBOQUANT} needs a 16-bit model; got {config.dtype}. Add -- --dtype bfloat16."
        )


def _token_bytes(engine: "AsyncEngineArgs", config: "ModelConfig") -> int:
    """What a token takes of one rank's pool."""
    kv_heads = max(1, config.get_total_num_kv_heads() // engine.tensor_parallel_size)
    entry_bytes = 2 * config.get_head_size() * config.dtype.itemsize
    return config.get_total_num_hidden_layers() * kv_heads * entry_bytes
