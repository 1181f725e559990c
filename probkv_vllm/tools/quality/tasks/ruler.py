"""Synthetic tasks of any length, of the kinds in RULER (Hsieh et al., 2024, arXiv 2404.06654).

The wording and the vocabulary are this project's, so scores are not comparable with RULER's own.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count, cycle, islice
from math import isqrt
from random import Random
from string import ascii_uppercase
from typing import ClassVar

from probkv_vllm.tools.quality.scoring import Metric
from probkv_vllm.tools.quality.tasks.base import Question, Sample, Task, Tokenizer
from probkv_vllm.tools.quality.tasks.filler import most_padding, planted
from probkv_vllm.tools.vocabulary import ADJECTIVES, FILLER, NOUNS, invented


@dataclass(frozen=True, kw_only=True)
class Generated(Task):
    metric = Metric.RECALL

    length: int = 2048
    """The most tokens in the context."""

    @abstractmethod
    def question(self, random: Random, padding: int) -> Question:
        """`padding` counts the sentences or words that only add length."""

    def samples(self, tokenizer: Tokenizer, seed: int) -> Iterator[Sample]:
        for index in count():
            yield Sample(index, [self._longest(tokenizer, f"{type(self).__name__} {seed} {index}")])

    def _longest(self, tokenizer: Tokenizer, seed: str) -> Question:
        def context(padding: int) -> str:
            return self.question(Random(seed), padding).context

        return self.question(Random(seed), most_padding(context, tokenizer, self.length))


@dataclass(frozen=True, kw_only=True)
class Needle(Generated):
    """Recall one number from among filler."""

    keys: ClassVar[int] = 1
    values: ClassVar[int] = 1

    answer_tokens: int = 12

    def question(self, random: Random, padding: int) -> Question:
        names = [f"{random.choice(ADJECTIVES)} {noun}" for noun in random.sample(NOUNS, self.keys)]
        numbers = iter(random.sample(range(10**6, 10**7), self.keys * self.values))
        codes = {name: [str(next(numbers)) for _ in range(self.values)] for name in names}
        facts = [f"The code for the {name} is {code}." for name in names for code in codes[name]]
        random.shuffle(facts)
        context = _hidden("Remember the codes in these notes.", facts, padding, random)
        asked, verb = ("code", "is") if self.values == 1 else (f"{self.values} codes", "are")
        return Question(
            context,
            f"Question: What {verb} the {asked} for the {names[0]}?",
            codes[names[0]],
            answer_prefix=f"The {asked} for the {names[0]} {verb}",
        )


@dataclass(frozen=True, kw_only=True)
class MultiKey(Needle):
    """The same, beside three numbers that belong to other names."""

    keys = 4


@dataclass(frozen=True, kw_only=True)
class MultiValue(Needle):
    """Recall all four numbers of one name."""

    values = 4

    answer_tokens: int = 48


@dataclass(frozen=True, kw_only=True)
class Variables(Generated):
    """Follow a value through a chain of five assignments."""

    def question(self, random: Random, padding: int) -> Question:
        letters = "".join(random.sample(ascii_uppercase, 20))
        names = [letters[start : start + 4] for start in range(0, len(letters), 4)]
        value = str(random.randrange(10**4, 10**5))
        steps = [f"Let {a} = {b}." for a, b in zip(names, [value, *names[:-1]], strict=True)]
        return Question(
            _hidden("Follow the assignments in these notes.", steps, padding, random),
            f"Question: Which {len(names)} variables end up equal to {value}?",
            names,
            answer_prefix=f"The names of the {len(names)} variables that equal {value} are",
        )


@dataclass(frozen=True, kw_only=True)
class CommonWords(Generated):
    """Name the five words that recur in a list whose other words appear once."""

    answer_tokens: int = 24

    def question(self, random: Random, padding: int) -> Question:
        vocabulary = chain(random.sample(NOUNS, len(NOUNS)), invented(random))
        common = list(islice(vocabulary, 5))
        repeats = min(3 + padding // 10, 30)
        return _most_often(common, [*common * repeats, *islice(vocabulary, padding)], random)


@dataclass(frozen=True, kw_only=True)
class FrequentWords(Generated):
    """Name the three commonest of invented words whose counts fall as 1 / rank²."""

    answer_tokens: int = 24

    def question(self, random: Random, padding: int) -> Question:
        # From rank 2, or one word would be most of the text. 64 keeps the first four counts apart.
        scale = padding + 64
        ranked = zip(range(2, isqrt(scale) + 1), invented(random), strict=False)
        counts = {word: scale // rank**2 for rank, word in ranked}
        words = [word for word, times in counts.items() for _ in range(times)]
        return _most_often(list(counts)[:3], words, random)


def _hidden(instruction: str, facts: Sequence[str], padding: int, random: Random) -> str:
    sentences = planted(facts, islice(cycle(FILLER), padding), random)
    return f"{instruction}\n\n{' '.join(sentences)}\n\n"


def _most_often(expected: list[str], words: list[str], random: Random) -> Question:
    random.shuffle(words)
    return Question(
        f"Notice which words repeat in this list.\n\n{', '.join(words)}\n\n",
        f"Question: Which {len(expected)} words occur most often in the list?",
        expected,
        answer_prefix=f"The {len(expected)} words that occur most often are",
    )
