"""How an answer is scored."""

import string
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from enum import StrEnum

import regex

_PUNCTUATION = regex.compile(rf"[\p{{P}}{regex.escape(string.punctuation)}]")
_SCRIPTS = ("Han", "Hiragana", "Katakana", "Thai", "Lao", "Khmer", "Myanmar", "Tibetan")
_UNSPACED = "".join(rf"\p{{{script}}}" for script in _SCRIPTS)
_WORD = regex.compile(rf"[{_UNSPACED}]|[^\s{_UNSPACED}]+")
_ARTICLES = ("a", "an", "the")
_VALUE = regex.compile(r"\w+(?:[-/]\w+|,\d{3}(?!\d)|\.\d+)*")


class Metric(StrEnum):
    RECALL = "recall"
    MATCH = "match"
    EXACT = "exact"
    F1 = "f1"
    KL = "kl"
    PERPLEXITY = "perplexity"

    @property
    def grades_text(self) -> bool:
        """Such scores run from 0 to 1, and higher is better. For the others, lower is."""
        return self in GRADERS

    @property
    def version(self) -> int:
        """Scores of different versions do not compare. F1's first knew only English."""
        return 2 if self == Metric.F1 else 1


def recall(answer: str, expected: Sequence[str]) -> float:
    """RULER's score: the share of the expected strings that occur in the answer, in any case."""
    return sum(item.lower() in answer.lower() for item in expected) / len(expected)


def match(answer: str, expected: Sequence[str]) -> float:
    """RULER's score for questions: whether any of the expected strings occurs in the answer."""
    return float(recall(answer, expected) > 0)


def exact(answer: str, expected: Sequence[str]) -> float:
    """Whether the first value in the answer is an expected one, whole.

    A value is a word with a digit or, where a name is expected, a word with a capital.
    """

    def is_first(value: str) -> bool:
        mark = r"\d" if regex.search(r"\d", value) else r"^\p{Lu}"
        given = [word for word in _values(answer) if regex.search(mark, word)]
        return given[:1] == _values(value)

    return float(any(map(is_first, expected)))


def _values(text: str) -> list[str]:
    """`$3,450.00` and `3450` are the same value."""
    return [word.replace(",", "").removesuffix(".00") for word in _VALUE.findall(text)]


def token_f1(answer: str, expected: Sequence[str]) -> float:
    """SQuAD's and LongBench's score: the overlap of words with the nearest expected answer."""
    return max(_f1(_counted(answer), _counted(item)) for item in expected)


def _counted(text: str) -> Counter[str]:
    """Words, without case or punctuation. In a script that has no spaces, each character is one."""
    bare = _PUNCTUATION.sub("", unicodedata.normalize("NFC", text).lower())
    return Counter(word for word in _WORD.findall(bare) if word not in _ARTICLES)


def _f1(given: Counter[str], wanted: Counter[str]) -> float:
    shared = (given & wanted).total()
    return 2 * shared / (given.total() + wanted.total()) if shared else 0.0


GRADERS: dict[Metric, Callable[[str, Sequence[str]], float]] = {
    Metric.RECALL: recall,
    Metric.MATCH: match,
    Metric.EXACT: exact,
    Metric.F1: token_f1,
}
