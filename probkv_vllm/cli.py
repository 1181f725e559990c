"""The `probkv` command. A subcommand is a module with `add_arguments(parser)` and `run(args)`.

Only the chosen one is imported, so `probkv --help` waits for neither torch nor vLLM.
"""

import argparse
import io
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import NamedTuple

from probkv_vllm.tools.errors import CommandError


class Command(NamedTuple):
    module: str
    summary: str


COMMANDS = {
    "advise": Command(
        "advice.command", "Replay a traffic log, and say what to switch on and what it saves."
    ),
    "eval": Command(
        "quality.commands.evaluate", "Score methods and ratios on tasks, or on your own prompts."
    ),
    "summarize": Command(
        "quality.commands.summarize", "Tabulate and plot saved results, without a server."
    ),
    "inspect": Command(
        "quality.commands.inspect", "Show what one prompt keeps, by layer, head and token."
    ),
    "attention-error": Command(
        "quality.commands.attention_error", "Measure the error of attention against the ratio."
    ),
    "bench": Command("bench.command", "Time plain against compressed serving."),
    "bench suite": Command("bench.suite.command", "Time fixed workloads against stock vLLM."),
    "bench kernels": Command("bench.kernels", "Time the kernels on this machine."),
    "bench eviction": Command("bench.eviction", "Time one eviction, and weigh its scratch memory."),
    "doctor": Command("doctor.command", "Check that the plugin and its kernels work here."),
}

_DISTRIBUTION = "probkv-vllm"
_EVAL_EXTRA = ("matplotlib", "rich", "scipy")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    name = _chosen(words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Tables have symbols that some locales lack.
    # Unwinding stops any server that the command has started.
    previous = {
        number: signal.signal(number, signal.default_int_handler)
        for number in (signal.SIGTERM, signal.SIGHUP)
        if signal.getsignal(number) != signal.SIG_IGN  # As under nohup.
    }
    try:
        return _run(name, words[len(name.split()) :])
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in _EVAL_EXTRA:
            raise
        return _fail(name, "it needs the eval extra. In the checkout: pip install '.[eval]'")
    except (CommandError, OSError) as error:
        return _fail(name, error)
    except KeyboardInterrupt:
        print(f"probkv {name}: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _chosen(words: list[str]) -> str:
    """The longest command that `words` begin with. Exits with help if there is none."""
    for name in sorted(COMMANDS, key=len, reverse=True):
        if words[: len(name.split())] == name.split():
            return name
    listing = (f"  {name:<17}{command.summary}" for name, command in COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="probkv",
        usage="%(prog)s COMMAND [--help] ...",
        description="\n".join(["KV-cache compression for vLLM.", "", "commands:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=version(_DISTRIBUTION))
    parser.parse_known_args(words)
    got = f"; got {words[0]!r}" if words else ""
    parser.error(f"the commands are {', '.join(COMMANDS)}{got}")


def _run(name: str, words: list[str]) -> int:
    command = COMMANDS[name]
    module = import_module(f"probkv_vllm.tools.{command.module}")
    # An abbreviation that works today would break when a flag is added.
    parser = argparse.ArgumentParser(
        prog=f"probkv {name}", description=command.summary, allow_abbrev=False
    )
    module.add_arguments(parser)
    if "--" in words and parser.get_default("vllm_arguments") is not None:
        split = words.index("--")
        parser.set_defaults(vllm_arguments=words[split + 1 :])
        words = words[:split]
    return module.run(parser.parse_args(words))


def _fail(name: str, problem: object) -> int:
    print(f"probkv {name}: {problem}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
