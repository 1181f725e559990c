"""The servers that a benchmark compares: probkv and stock vLLM, on pools of the same bytes."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path

from probkv_vllm.tools.bench.driver import Driver
from probkv_vllm.tools.bench.hardware import has_gpu
from probkv_vllm.tools.client import Client
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.launch import serve

PROBKV, STOCK, FP8 = "probkv", "stock", "fp8"
STOCK_BLOCK_SIZE = 64
CPU_NOTE = "On a CPU, stock vLLM has no attention of its own here, so stock runs probkv's too."


@dataclass(frozen=True)
class Servers:
    """They differ only in the flag, or in the cache's type. Each keeps its own block size."""

    model: str
    arguments: Sequence[str]
    pool_bytes: int
    logs: Path
    api_key: str | None = None

    @classmethod
    def sized(
        cls,
        model: str,
        arguments: Sequence[str],
        pool_tokens: int,
        logs: Path,
        api_key: str | None = None,
    ) -> "Servers":
        """With room for `pool_tokens` in the model's own type."""
        pool_bytes = pool_tokens * _token_bytes(model, arguments)
        return cls(model, arguments, pool_bytes, logs, api_key or os.environ.get("VLLM_API_KEY"))

    def command_line(self, name: str) -> list[str]:
        pool = f"--kv-cache-memory-bytes={self.pool_bytes}"
        return [*self.arguments, pool, *(["--kv-cache-dtype=fp8"] if name == FP8 else [])]

    @contextmanager
    def running(self, name: str) -> Iterator[Driver]:
        self.logs.mkdir(parents=True, exist_ok=True)
        path, ours = self.logs / f"{name}.log", name == PROBKV
        print(f"Starting the {name} server; its log is {path}", file=sys.stderr)
        # On a CPU, the plugin is also vLLM's platform.
        env = {"VLLM_PLUGINS": ",".join(other_plugins())} if has_gpu() and not ours else {}
        arguments, backend = self.command_line(name), PROBKV if ours else None
        with (
            path.open("w+b") as log,
            serve(self.model, arguments, backend=backend, env=env, log=log) as url,
        ):
            yield Driver(Client(url, api_key=self.api_key), self.api_key)


def require_hardware(names: Sequence[str]) -> None:
    if FP8 in names and not has_gpu():
        raise CommandError("vLLM's fp8 cache needs a GPU, and torch finds none.")


def notes() -> list[str]:
    return [] if has_gpu() else [CPU_NOTE]


def other_plugins() -> list[str]:
    """What vLLM would load, less probkv, whose frontend would otherwise see stock's requests."""
    groups = ("vllm.general_plugins", "vllm.platform_plugins")
    installed = [entry.name for group in groups for entry in entry_points(group=group)]
    allowed = os.environ.get("VLLM_PLUGINS", ",".join(installed))
    return [name for name in allowed.split(",") if name != PROBKV]


def _token_bytes(model: str, arguments: Sequence[str]) -> int:
    """What a token takes of one rank's pool, with the arguments read as vLLM will read them."""
    from vllm.engine.arg_utils import AsyncEngineArgs  # Slow to import.
    from vllm.entrypoints.cli.serve import ServeSubcommand
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    parser = FlexibleArgumentParser(prog="vllm")
    ServeSubcommand().subparser_init(parser.add_subparsers())
    try:
        parsed = parser.parse_args(["serve", model, *arguments])
        parsed.model = model
        engine = AsyncEngineArgs.from_cli_args(parsed)
        config = engine.create_model_config()
    except ValueError as error:
        raise CommandError(f"vLLM cannot serve {model}: {' '.join(str(error).split())}") from None
    for flag, given in {
        "--attention-backend probkv": PROBKV in str(parsed.attention_backend).lower(),
        "--kv-cache-dtype": engine.kv_cache_dtype != "auto",
        "--kv-cache-memory-bytes": engine.kv_cache_memory_bytes,
        "--num-gpu-blocks-override": engine.num_gpu_blocks_override,
    }.items():
        if given:
            raise CommandError(
                f"leave {flag} out of vLLM's arguments and config: "
                "the command sets each server's backend and pool."
            )
    kv_heads = max(1, config.get_total_num_kv_heads() // engine.tensor_parallel_size)
    entry_bytes = 2 * config.get_head_size() * config.dtype.itemsize
    return config.get_total_num_hidden_layers() * kv_heads * entry_bytes
