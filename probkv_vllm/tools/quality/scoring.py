"""How an answer is scored."""

import re
import string
from collections import Counter
from collections.abc import Callable, Sequence
from enum import StrEnum


class Metric(StrEnum):
    RECALL = "recall"
    F1 = "f1"
    KL = "kl"
    PERPLEXITY = "perplexity"

    @property
    def grades_text(self) -> bool:
        """Such scores run from 0 to 1, and higher is better. For the others, lower is."""
        return self in GRADERS


def recall(answer: str, expected: Sequence[str]) -> float:
    """RULER's score: the share of the expected strings that occur in the answer, in any case."""
    return sum(item.lower() in answer.lower() for item in expected) / len(expected)


def token_f1(answer: str, expected: Sequence[str]) -> float:
    """SQuAD's and LongBench's score: the overlap of words with the nearest expected answer."""
    return max(_f1(_words(answer), _words(item)) for item in expected)


def _words(text: str) -> Counter[str]:
    bare = text.lower().translate(str.maketrans("", "", string.punctuation))
    return Counter(re.sub(r"\b(?:a|an|the)\b", " ", bare).split())


def _f1(given: Counter[str], wanted: Counter[str]) -> float:
    shared = (given & wanted).total()
    return 2 * shared / (given.total() + wanted.total()) if shared else 0.0


GRADERS: dict[Metric, Callable[[str, Sequence[str]], float]] = {
    Metric.RECALL: recall,
    Metric.F1: token_f1,
}
