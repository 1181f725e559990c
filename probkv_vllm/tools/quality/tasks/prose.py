"""Tasks on stretches of natural text, from a plain file or from JSON's articles joined."""

import re
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle, islice
from random import Random

from probkv_vllm.planning.geometry import ceil_div
from probkv_vllm.tools.client import Refusal
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.quality.scoring import Metric
from probkv_vllm.tools.quality.tasks.base import Passage, Question, Sample, Tokenizer
from probkv_vllm.tools.quality.tasks.files import INSTRUCTION, FromFile, tokens_of
from probkv_vllm.tools.quality.tasks.filler import most_padding, planted, sentences
from probkv_vllm.tools.quality.tasks.squad import read_articles
from probkv_vllm.tools.reading import read_text
from probkv_vllm.tools.vocabulary import ADJECTIVES, NOUNS

# For each token of a stretch, a part of a long text has so many characters: enough in any script.
_PART_CHARACTERS = 16


@dataclass(frozen=True, kw_only=True)
class Prose(FromFile):
    """A document is an article, or a paragraph of plain text. Stretches run across them."""

    length: int = 2048

    @cached_property
    def text(self) -> str:
        if self.path.suffix.lower() in (".json", ".jsonl"):
            documents = [article.text for article in read_articles(self.path)]
        else:
            documents = re.split(r"\n\n(?!\n)", read_text(self.path).strip())
        return "\n\n".join(self.chosen(documents))

    def check(self) -> None:
        if not self.text:
            raise CommandError(f"{self.path} has no text.")

    @abstractmethod
    def stretches(self, text: str, start: int, tokenizer: Tokenizer, seed: int) -> Iterator[Sample]:
        """Those of the part that begins at the character `start`, numbered from that."""

    def samples(self, tokenizer: Tokenizer, seed: int) -> Iterator[Sample]:
        """A text that is too long for the server is cut into parts, which take turns."""
        size = len(self.text) if _fits(self.text, tokenizer) else _PART_CHARACTERS * self.length
        starts = [size * index for index in _shuffled(ceil_div(len(self.text), size), seed)]
        parts = deque(
            self.stretches(self.text[at : at + size], at, tokenizer, seed) for at in starts
        )
        while parts:
            if sample := next(part := parts.popleft(), None):
                yield sample
                parts.append(part)


@dataclass(frozen=True, kw_only=True)
class Perplexity(Prose):
    """The end of each stretch is scored."""

    metric = Metric.PERPLEXITY

    scored: int | None = None
    """The tokens at the end. Without it, half of the stretch."""
    answer_tokens: int = field(default=0, init=False)

    def check(self) -> None:
        super().check()
        if self.length < (least := (self.scored or 2) + 2):
            raise CommandError(f"perplexity needs a length from {least}; got {self.length}.")

    def stretches(self, text: str, start: int, tokenizer: Tokenizer, seed: int) -> Iterator[Sample]:
        # Every stretch begins as the model expects a text to, such as with its BOS token.
        opening = tokenizer.encode("", special_tokens=True)
        tokens, size = tokens_of(text, tokenizer), max(self.length - len(opening), 1)
        for index in _shuffled(len(tokens) // size, seed):
            stretch = opening + tokens[index * size : (index + 1) * size]
            cut = len(stretch) - self.scored if self.scored else len(stretch) // 2
            yield Sample(start + index, [Passage(stretch[:cut], stretch[cut:])])


@dataclass(frozen=True, kw_only=True)
class Facts(Prose):
    """Recall, one at a time, six-digit codes that were planted between a stretch's sentences."""

    metric = Metric.RECALL

    questions: int = 4
    """The codes in a stretch. Each is asked for."""
    answer_tokens: int = 8

    def check(self) -> None:
        super().check()
        if self.questions > len(NOUNS):
            raise CommandError(f"facts takes at most {len(NOUNS)} questions; got {self.questions}.")

    def stretches(self, text: str, start: int, tokenizer: Tokenizer, seed: int) -> Iterator[Sample]:
        pieces = sentences(f"{text}\n\n")
        count = len(tokens_of(text, tokenizer)) // self.length
        for index in _shuffled(count, seed):
            first, number = index * len(pieces) // count, start + index
            questions = self._ask(pieces[first:] + pieces[:first], tokenizer, f"{seed} {number}")
            yield Sample(number, questions)

    def _ask(self, prose: Sequence[str], tokenizer: Tokenizer, seed: str) -> list[Question]:
        random = Random(f"codes {seed}")
        nouns = random.sample(NOUNS, self.questions)
        numbers = random.sample(range(10**5, 10**6), self.questions)
        codes = {
            f"code for the {random.choice(ADJECTIVES)} {noun}": str(number)
            for noun, number in zip(nouns, numbers, strict=True)
        }
        facts = [f"The {name} is {code}. " for name, code in codes.items()]

        def context(padding: int) -> str:
            text = "".join(planted(facts, islice(cycle(prose), padding), Random(seed)))
            return f"{INSTRUCTION}{text.strip()}\n\n"

        text = context(most_padding(context, tokenizer, self.length))
        return [
            Question(text, f"Question: What is the {name}?", [code], f"The {name} is")
            for name, code in codes.items()
        ]


def _fits(text: str, tokenizer: Tokenizer) -> bool:
    """The server does not tell its limit. Ever longer openings find it without sending all."""
    bits = len(text).bit_length()
    try:
        for power in range(min(bits, 20), bits + 1):
            tokenizer.encode(text[: 2**power])
    except Refusal:
        return False
    return True


def _shuffled(count: int, seed: int) -> list[int]:
    order = list(range(count))
    Random(seed).shuffle(order)
    return order
