"""The facts that each way of shrinking the cache keeps, and the bytes that it takes.

The question comes after the eviction. Our methods are served in bfloat16, and vLLM's quantised
caches are emulated in transformers. Each side is judged against the full cache of its own engine,
and asked only what that got right. A `squad` task gives KL divergences in place of facts.
A run continues its output file, which `comparisons.peers_summary` reads.
"""

import argparse
import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import groupby, product, starmap
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, Protocol, TypeVar

from pydantic import Field
from transformers import AutoConfig, AutoTokenizer

from comparisons.common import connect, new_parser
from probkv_vllm.options import OptionError
from probkv_vllm.options.parse import parse
from probkv_vllm.tools.client import Client, Compression, Generation, Json, require_report
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.journal import Journal, JournalFormat, Line, Settings
from probkv_vllm.tools.methods import split_settings
from probkv_vllm.tools.quality.cases import Case, prepare
from probkv_vllm.tools.quality.divergence import (
    SERVER_ARGUMENTS,
    TOP_TOKENS,
    Row,
    Teacher,
    kl_divergence,
)
from probkv_vllm.tools.quality.results import FULL
from probkv_vllm.tools.quality.scoring import GRADERS
from probkv_vllm.tools.quality.tasks import parse_tasks

EMULATED_FULL = "emulated_full"
EMULATED = (EMULATED_FULL, "fp8", "turboquant_4bit_nc")
_LEAST_TOKENS, _REQUESTS = 2048, 4

Text = Sequence[Case]
"""The questions about one context."""
_Value = TypeVar("_Value")


class Header(Settings):
    format: str = "probkv-peers"
    version: int = 1
    model: str
    seed: int


class Result(Line):
    """One text under one side. The dictionaries go by the question's number."""

    side: str
    task: str
    sample: int
    document: int
    digest: str
    tokens: int
    seconds: float = 0
    share: float | None = None
    """The whole context's bytes, of a 16-bit cache's. None if nothing was asked."""
    blocks_before: int | None = None
    blocks_after: int | None = None
    """From the report, which leaves out what stays whole before its `start`."""
    answers: dict[int, str] = Field(default_factory=dict)
    right: dict[int, bool] = Field(default_factory=dict)
    kl: dict[int, float] = Field(default_factory=dict)
    reference: list[tuple[list[int], list[Row]]] = Field(default_factory=list)
    """A full cache's answers and its distributions along them, so that no side repeats them."""

    @property
    def key(self) -> tuple[object, ...]:
        return self.side, self.task, self.sample


RESULTS = JournalFormat(Header, Result)


class Side(Protocol):
    """A cache that holds one context."""

    @property
    def memory(self) -> Json:
        """The fields of `Result` that give its size, once it has been asked something."""

    def answer(self, cases: Text) -> list[Generation]: ...

    def force(
        self, cases: Text, answers: Sequence[list[int]], like: Sequence[list[Row] | None]
    ) -> list[list[Row]]: ...


Engine = Callable[[str, Text], Side]


@dataclass(frozen=True)
class Served:
    client: Client
    compression: Compression
    text: Text

    @property
    def memory(self) -> Json:
        if not self.compression:
            return {"share": 1.0}
        # The context is packed by now, so this computes only a question.
        answer = self.client.generate(self.text[0].prompt, self.compression, 1)
        if not (report := require_report(answer.report))["applied"]:
            raise CommandError(f"{self.compression} evicted nothing: {report['reason']}")
        before, after = report["blocks_before"], report["blocks_after"]
        covered = (report["tokens"] - report["start"]) / len(context_of(self.text))
        share = covered * after / before + 1 - covered
        return {"share": share, "blocks_before": before, "blocks_after": after}

    def answer(self, cases: Text) -> list[Generation]:
        jobs = [(case.prompt, self.compression, case.max_tokens, case.stop) for case in cases]
        return _first_alone(self.client.generate, jobs)

    def force(
        self, cases: Text, answers: Sequence[list[int]], like: Sequence[list[Row] | None]
    ) -> list[list[Row]]:
        jobs = [
            (case.prompt, answer, self.compression, rows)
            for case, answer, rows in zip(cases, answers, like, strict=True)
        ]
        return _first_alone(Teacher(self.client, TOP_TOKENS, token_route=True).force, jobs)


class LocalTokenizer(Client):
    """What `prepare` asks of a server, so that the emulation needs none and has the same tokens."""

    has_chat_template = True

    def __init__(self, model: str) -> None:
        self.tokenizer = AutoTokenizer.from_pretrained(model)
        self.max_model_len = AutoConfig.from_pretrained(model).max_position_embeddings

    def encode(self, text: str, special_tokens: bool = False) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=special_tokens)

    def encode_chat(self, messages: Sequence[Json], tools: list[Json] | None = None) -> list[int]:
        options = {"add_generation_prompt": True, "enable_thinking": False, "tokenize": False}
        return self.encode(self.tokenizer.apply_chat_template(list(messages), tools, **options))


def context_of(text: Text) -> list[int]:
    return text[0].prompt[: min(case.eviction_points["after"] for case in text)]


def measure(name: str, engine: Engine, text: Text, full: Result | None) -> Result:
    """`full` is None for a full cache itself."""
    began = time.monotonic()
    side, found = engine(name, text), {}
    if text[0].task.startswith("squad:"):
        found = _divergences(side, text, full)
    elif asked := [case for case in text if not full or full.right[case.item]]:
        found = _facts(side, asked)
    return Result(
        side=name,
        task=text[0].task,
        sample=text[0].sample,
        document=text[0].document,
        digest=_digest(text),
        tokens=len(context_of(text)),
        **found,
        **(side.memory if found else {}),
        seconds=round(time.monotonic() - began, 1),
    )


def _facts(side: Side, cases: Text) -> Json:
    answers = {case.item: each.text for case, each in zip(cases, side.answer(cases), strict=True)}
    scores = {case.item: GRADERS[case.metric](answers[case.item], case.expected) for case in cases}
    return {"answers": answers, "right": {item: score == 1 for item, score in scores.items()}}


def _divergences(side: Side, text: Text, full: Result | None) -> Json:
    if not full:
        answers = [each.tokens for each in side.answer(text)]
        rows = side.force(text, answers, [None] * len(text))
        return {"reference": list(zip(answers, rows, strict=True))}
    answers, like = zip(*full.reference, strict=True)
    return {"kl": dict(enumerate(map(kl_divergence, like, side.force(text, answers, like))))}


def _first_alone(request: Callable[..., _Value], jobs: list[tuple[Any, ...]]) -> list[_Value]:
    """The first leaves the context in the server's cache, where the others then find it."""
    with ThreadPool(len(jobs)) as pool:
        return [*starmap(request, jobs[:1]), *pool.starmap(request, jobs[1:], chunksize=1)]


def _digest(text: Text) -> str:
    return hashlib.sha256("".join(case.digest for case in text).encode()).hexdigest()[:16]


def _key(name: str, text: Text) -> tuple[object, ...]:
    return name, text[0].task, text[0].sample


def _options(name: str) -> Json:
    preset, settings = split_settings(name)
    return parse({"preset": preset, **settings}, name) or {}


def _compression(name: str, text: Text) -> Compression:
    if name == FULL:
        return False
    options = _options(name) | {"evict_at": len(context_of(text))}
    # The server cannot see messages in token ids, so it is told where the system's end.
    if text[0].system_tokens and options.get("keep_system", True):
        options.setdefault("evict_from", text[0].system_tokens)
    return options


@contextmanager
def _served(args: argparse.Namespace, texts: list[Text]) -> Iterator[Engine]:
    longest = max(len(case.prompt) + case.max_tokens + 1 for text in texts for case in text)
    tokens = max(longest, _LEAST_TOKENS)
    with connect(args, "bfloat16", tokens, _REQUESTS, SERVER_ARGUMENTS) as client:
        yield lambda name, text: Served(client, _compression(name, text), text)


@contextmanager
def _emulated(args: argparse.Namespace, texts: list[Text]) -> Iterator[Engine]:
    from comparisons import emulation  # vLLM is slow to import, and served sides need none of it.

    model, tokenizer = emulation.load(args.model), AutoTokenizer.from_pretrained(args.model)
    prefill = lru_cache(maxsize=1)(partial(emulation.prefill, model))
    yield lambda name, text: emulation.Emulated(
        model, tokenizer, emulation.format_of(name, model.config), prefill(tuple(context_of(text)))
    )


def _describe(result: Result) -> str:
    parts = [f"{result.side} on {result.task} #{result.sample}: {result.tokens} tokens"]
    if result.share:
        parts.append(f"bytes {result.share:.3f}")
    if result.right:
        parts.append(f"{sum(result.right.values())} of {len(result.right)} facts")
    if result.kl:
        parts.append(f"KL {sum(result.kl.values()) / len(result.kl):.4f}")
    return ", ".join([*parts, f"{result.seconds:.0f} s"])


def run(args: argparse.Namespace, texts: list[Text], journal: Journal[Result]) -> None:
    done = journal.results
    for full, start in ((FULL, _served), (EMULATED_FULL, _emulated)):
        own = [name for name in args.sides if (name in EMULATED) == (full in EMULATED)]
        jobs = product(texts, dict.fromkeys([full, *own]))
        pending = [(text, name) for text, name in jobs if _key(name, text) not in done]
        if not own or not pending:
            continue
        with start(args, texts) as engine:
            for text, name in pending:
                result = measure(name, engine, text, done.get(_key(full, text)))
                journal.add(result)
                print(_describe(result), flush=True)


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("tasks", nargs="+", help="as for probkv eval")
    parser.add_argument(
        "--sides",
        nargs="+",
        required=True,
        help=f"{FULL}, methods as in balanced,ratio=0.5, or the emulated {', '.join(EMULATED)}",
    )
    parser.add_argument("--samples", type=int, default=1, help="texts of each task")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("peers.jsonl"))
    parser.epilog = f"For squad, the server at --url needs {' '.join(SERVER_ARGUMENTS)}."
    args = parser.parse_args()
    try:
        for name in set(args.sides) - {FULL, *EMULATED}:
            _options(name)
        tasks, tokenizer = parse_tasks(args.tasks), LocalTokenizer(args.model)
        cases = prepare(tokenizer, tasks, args.samples, ["after"], args.seed)
        if any("after" not in case.eviction_points for case in cases):
            raise CommandError("every task must have questions that follow a context.")
        texts = [list(text) for _, text in groupby(cases, lambda case: (case.task, case.sample))]
        with RESULTS.open(args.output, Header(model=args.model, seed=args.seed)) as journal:
            digests = {result.key[1:]: result.digest for result in journal.results.values()}
            for text in texts:
                if digests.get((text[0].task, text[0].sample)) not in (None, _digest(text)):
                    raise journal.refusal(f"has other prompts for {text[0].task}")
            run(args, texts, journal)
    except (CommandError, OptionError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
