"""End-to-end throughput of our server, then of transformers with kvpress's SnapKV."""

import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from random import Random
from uuid import uuid4

import kvpress
import torch
import transformers

from comparisons.common import PASSAGE, connect, new_parser
from probkv_vllm.options import FIELD
from probkv_vllm.tools.bench.hardware import this_machine
from probkv_vllm.tools.client import Client, require_report

RATIO = 0.75
QUESTION = "\nWhat happened to the ferry?"


@dataclass(frozen=True)
class Prompt:
    """A text, and the tokens that kvpress's pipeline makes of it. Only the context is evicted."""

    text: str
    context: list[int]
    question: list[int]


def new_prompt(pipeline: transformers.Pipeline, tokens: int, seed: int) -> Prompt:
    sentences = PASSAGE.read_text(encoding="utf-8").split(". ")
    text = ". ".join(Random(seed).choices(sentences, k=tokens // 8))
    encoded = pipeline.preprocess(text, [QUESTION], "", max_context_length=tokens)
    question = encoded["questions_ids"][0][0].tolist()
    return Prompt(text, encoded["context_ids"][0, : tokens - len(question)].tolist(), question)


def ask_kvpress(pipeline: transformers.Pipeline, output_tokens: int, prompts: list[Prompt]) -> None:
    """One at a time: the pipeline cannot batch."""
    for prompt in prompts:
        pipeline(
            prompt.text,
            question=QUESTION,
            press=kvpress.SnapKVPress(RATIO),
            max_context_length=len(prompt.context),
            max_new_tokens=output_tokens,
        )


def ask_probkv(client: Client, preset: str, output_tokens: int, prompts: list[Prompt]) -> None:
    """All at once, each with its own salt, so that no cache spares any prefill."""

    def ask(prompt: Prompt) -> None:
        choice = client.complete(
            prompt.context + prompt.question,
            {"preset": preset, "ratio": RATIO, "evict_at": len(prompt.context)},
            max_tokens=output_tokens,
            ignore_eos=True,
            cache_salt=uuid4().hex,
        )
        report = require_report(choice.get(FIELD))
        if not report["applied"]:
            sys.exit(f"{preset} evicted nothing. {report['reason']}")

    with ThreadPoolExecutor(len(prompts)) as threads:
        list(threads.map(ask, prompts))


def seconds_when_warm(ask: Callable[[list[Prompt]], None], prompts: list[Prompt]) -> float:
    ask(prompts[:1])
    start = time.perf_counter()
    ask(prompts)
    return time.perf_counter() - start


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("--dtype", default="bfloat16", choices=["bfloat16", "float16", "float32"])
    parser.add_argument("--preset", default="balanced", help="on our side (default: balanced)")
    parser.add_argument("--requests", type=int, default=16)
    parser.add_argument("--prompt-tokens", type=int, default=2048)
    parser.add_argument("--output-tokens", type=int, default=128)
    args = parser.parse_args()

    kvpress.pipeline.logger.setLevel("ERROR")  # It warns of each context that it cuts to length.
    pipeline = transformers.pipeline(
        "kv-press-text-generation", args.model, dtype=args.dtype, device="cpu"
    )
    pipeline.model.generation_config.eos_token_id = []  # As `ignore_eos` does on our side.
    prompts = [new_prompt(pipeline, args.prompt_tokens, seed) for seed in range(args.requests)]

    tokens = args.prompt_tokens + args.output_tokens
    with connect(args, args.dtype, tokens, args.requests) as client:
        ours = seconds_when_warm(
            partial(ask_probkv, client, args.preset, args.output_tokens), prompts
        )
    if torch.cuda.is_available():
        pipeline.model.cuda()  # Only now, as the server has let go of the GPU.
    baseline = seconds_when_warm(partial(ask_kvpress, pipeline, args.output_tokens), prompts)

    print(f"{args.model}, {args.dtype}, ratio {RATIO}, on {this_machine()}")
    print(f"{args.requests} requests of {args.prompt_tokens} tokens in, {args.output_tokens} out")
    seconds = {f"kvpress {version('kvpress')} SnapKV": baseline, f"probkv {args.preset}": ours}
    for name, taken in seconds.items():
        speed = args.requests * args.output_tokens / taken
        print(f"{name:<22}{taken:8.1f} s{speed:9.1f} output tokens/s{baseline / taken:7.2f}×")


if __name__ == "__main__":
    main()
