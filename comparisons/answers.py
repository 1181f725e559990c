"""The facts from early in a long answer that the model can still repeat at its end.

Every side is made to generate the same tokens, one by one: a text with facts, then prose, then
each fact again. A fact is recalled if all of its value's tokens were the model's own first choice.
This runs vLLM in its own process, so it needs the environment that `make install` builds.
"""

import argparse
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from random import Random
from statistics import fmean

from vllm import LLM, CompletionOutput, SamplingParams, TokensPrompt

from comparisons.peers import LocalTokenizer
from probkv_vllm.options import FIELD
from probkv_vllm.tools.client import Compression
from probkv_vllm.tools.quality.tasks import VALUES
from probkv_vllm.tools.quality.tasks.prose import Perplexity
from probkv_vllm.tools.quality.tasks.values import Text, Values

REQUEST = "Write down our notes, then an essay, and then repeat the notes exactly."
FACT_TOKENS, FACTS, ANSWER_TOKENS, BLOCK = 900, 18, 3000, 16


@dataclass(frozen=True)
class Answer:
    task: str
    tokens: list[int]
    prose: range
    values: list[range]
    """Where each fact's value comes the second time."""

    def recalled(self, output: CompletionOutput) -> list[bool]:
        rows = output.logprobs or []
        return [all(rows[at][self.tokens[at]].rank == 1 for at in value) for value in self.values]

    def prose_loss(self, output: CompletionOutput) -> float:
        rows = output.logprobs or []
        return -fmean(rows[at][self.tokens[at]].logprob for at in self.prose)


def written(tokenizer: LocalTokenizer, task: str, text: Text, prose: list[int]) -> Answer:
    notes = text.turns[0] if text.turns else text.context
    tokens = tokenizer.encode(notes.strip() + "\n\n")
    essay, values = range(len(tokens), ANSWER_TOKENS), []
    tokens += prose[: len(essay)] + tokenizer.encode("\n\nHere are the notes again.\n")
    for fact in text.facts:
        start = notes.index(fact.opening)
        line = notes[start : notes.index(fact.value, start) + len(fact.value)]
        encoded = tokenizer.tokenizer(line, add_special_tokens=False, return_offsets_mapping=True)
        opening = sum(end <= len(fact.opening) for _, end in encoded.offset_mapping)
        values.append(range(len(tokens) + opening, len(tokens) + len(encoded.input_ids)))
        tokens += encoded.input_ids + tokenizer.encode("\n")
    return Answer(task, tokens, essay, values)


def answers(tokenizer: LocalTokenizer, args: argparse.Namespace) -> Iterator[Answer]:
    prose = tokenizer.encode(Perplexity(path=args.text, skip=args.skip).text)
    for number, name in product(range(args.samples), VALUES):
        seed = f"{name} {args.seed} {number}"
        task = VALUES[name](length=FACT_TOKENS, questions=FACTS)
        assert isinstance(task, Values)
        start = Random(seed).randrange(len(prose) - ANSWER_TOKENS)
        yield written(tokenizer, name, task.longest(tokenizer, seed), prose[start:])


def generate(
    llm: LLM, prompt: list[int], forced: Sequence[Answer], compression: Compression
) -> list[CompletionOutput]:
    params = [
        SamplingParams(
            temperature=0,
            logprobs=0,
            max_tokens=len(answer.tokens),
            trace_decode_token_ids=answer.tokens,
            detokenize=False,
            extra_args={FIELD: compression},
        )
        for answer in forced
    ]
    prompts = [TokensPrompt(prompt_token_ids=prompt)] * len(forced)
    return [each.outputs[0] for each in llm.generate(prompts, params, use_tqdm=False)]


def held(output: CompletionOutput, tokens: int) -> int:
    """At the end of a text of that many tokens: its blocks, in tokens."""
    report = getattr(output, FIELD)
    return tokens - BLOCK * (report["blocks_before"] - report["blocks_after"]) if report else tokens


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("text", type=Path, help="plain text, or articles in SQuAD's format")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-360M-Instruct")
    parser.add_argument("--skip", type=int, default=0, help="articles to leave out")
    parser.add_argument("--samples", type=int, default=2, help="texts of each task")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    tokenizer = LocalTokenizer(args.model)
    prompt = tokenizer.encode_chat([{"role": "user", "content": REQUEST}])
    forced = list(answers(tokenizer, args))
    lengths = [len(prompt) + len(answer.tokens) for answer in forced]
    llm = LLM(
        args.model,
        dtype="bfloat16",
        attention_backend="probkv",
        max_model_len=max(lengths),
        block_size=BLOCK,
        num_gpu_blocks_override=(len(forced) + 1) * (max(lengths) // BLOCK + 1),
        enable_trace_replay=True,
    )

    def measure(name: str, compression: Compression) -> tuple[list[list[bool]], list[int]]:
        outputs = generate(llm, prompt, forced, compression)
        found, sizes = [*map(Answer.recalled, forced, outputs)], [*map(held, outputs, lengths)]
        kept = dict.fromkeys(VALUES, 0)
        for answer, own, right in zip(forced, found, plain or found, strict=True):
            kept[answer.task] += sum(a and b for a, b in zip(own, right, strict=True))
        perplexity = math.exp(fmean(map(Answer.prose_loss, forced, outputs)))
        print(
            f"{name}: recalls {sum(map(sum, found))} of {sum(map(len, found))}, and of plain's "
            f"{kept}; the prose's perplexity is {perplexity:.3f}; ends in {fmean(sizes):.0f} "
            f"tokens' room, of {fmean(lengths):.0f}",
            flush=True,
        )
        return found, sizes

    plain: list[list[bool]] = []
    plain, _ = measure("plain", False)
    _, sizes = measure("compact", "compact")
    # `compact` holds the most just before it packs, which is about where the facts are repeated.
    cap = {"max_entries": max(sizes), "keep_prompt": True}
    for proposal in ("min_var_harmonic", "uniform"):
        measure(f"{proposal} under {max(sizes)}", cap | {"proposal": proposal})


if __name__ == "__main__":
    main()
