"""How an answer compares with the plain one."""

import json
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from probkv_vllm.tools.advice.answers import Answer
from probkv_vllm.tools.quality.scoring import token_f1

# Joined by marks as in 3.14, A-17, user_id, ada@example.org and src/main.py. Only ASCII, so that
# a number ends where a script without spaces goes on.
_TERM = re.compile(r"(?:(?<![\w.])-(?=\d))?[\dA-Za-z_]+(?:[-.:/@]+[\dA-Za-z_]+|(?<=\d),\d+)*")
_NOT_A_WORD = re.compile(r"[\d_@]|[a-z][A-Z]|\w\w\.\w\w")
_PAUSE = re.compile(r"[.,;:!\"“”。，；：！।،](?=\s|$)|(?<!\S)[\"“]")
_LIST_NUMBER = re.compile(r"^\s*\d{1,2}[.)] ", re.MULTILINE)


def identifiers(answer: Answer) -> set[str]:
    """Its numbers, codes, addresses and names from programs, in the text or in a call."""
    text = " ".join([_LIST_NUMBER.sub("", answer.text), *(call.arguments for call in answer.calls)])
    return {term for term in _TERM.findall(text) if _NOT_A_WORD.search(term)}


def _bare(text: str) -> list[str]:
    """Without case, spacing or the marks that end a phrase. Other marks matter, as in code."""
    return _PAUSE.sub("", text.lower()).split()


def _calls(answer: Answer) -> Counter[tuple[str, str]]:
    return Counter((call.name, _canonical(call.arguments)) for call in answer.calls)


def _canonical(arguments: str) -> str:
    try:
        return json.dumps(json.loads(arguments), sort_keys=True)
    except (ValueError, RecursionError):
        return arguments


@dataclass(frozen=True)
class Pair:
    plain: Answer
    other: Answer

    @cached_property
    def overlap(self) -> float:
        """1 for the same words in the same order; a little less if only their order differs."""
        if _bare(self.plain.text) == _bare(self.other.text):
            return 1.0
        return min(token_f1(self.other.text, [self.plain.text]), 0.99)

    @cached_property
    def calls_kept(self) -> list[bool]:
        """For each of plain's."""
        made = _calls(self.other)
        return [n < made[call] for call, count in _calls(self.plain).items() for n in range(count)]

    @cached_property
    def identifiers_kept(self) -> list[bool]:
        """For each of plain's."""
        return list(map(identifiers(self.other).__contains__, identifiers(self.plain)))

    def is_same(self, least_overlap: float) -> bool:
        same_calls = _calls(self.plain) == _calls(self.other)
        return same_calls and all(self.identifiers_kept) and self.overlap >= least_overlap

    @property
    def harm(self) -> tuple[bool, bool, float]:
        """For sorting: a changed call is worst, then a lost number, then other words."""
        changed_call = _calls(self.plain) != _calls(self.other)
        return changed_call, not all(self.identifiers_kept), 1 - self.overlap

    def is_worse_than(self, rerun: "Pair", least_overlap: float) -> bool:
        """Where a rerun changed the answer too, only a graver kind of change is compression's."""
        if rerun.is_same(least_overlap):
            return not self.is_same(least_overlap)
        return self.harm[:2] > rerun.harm[:2]
