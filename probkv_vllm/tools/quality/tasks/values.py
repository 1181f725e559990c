"""Tasks that ask for exact values from ordinary traffic: a table, JSON, a chat and a story."""

import json
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, cycle, islice
from random import Random
from string import ascii_uppercase
from typing import ClassVar, NamedTuple

from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.quality.scoring import Metric
from probkv_vllm.tools.quality.tasks import wording
from probkv_vllm.tools.quality.tasks.base import Question, Sample, Task, Tokenizer
from probkv_vllm.tools.quality.tasks.filler import most_padding
from probkv_vllm.tools.vocabulary import invented

_KINDS = ("amount", "code", "name", "date")
_STATUSES = ("paid", "open", "late", "void")
_PARAGRAPH, _REQUEST, _REPLY = 6, 3, 12  # In sentences.


class Fact(NamedTuple):
    question: str
    opening: str
    """The text's own words before the value, which even a small model can continue."""
    value: str

    def __str__(self) -> str:
        return f"{self.opening} {self.value}."


class Text(NamedTuple):
    context: str
    facts: Sequence[Fact]
    turns: Sequence[str] = ()
    """The user's and the assistant's by turns, before the context."""

    def __str__(self) -> str:
        return "\n".join([*self.turns, self.context])


@dataclass(frozen=True, kw_only=True)
class Values(Task):
    metric = Metric.EXACT
    stop: ClassVar[Sequence[str]] = ("\n", ". ", ", ")

    length: int = 2048
    """The most tokens in the context, without the chat template's."""
    questions: int = 8
    """The facts asked about in each text."""
    answer_tokens: int = 10

    @abstractmethod
    def text(self, random: Random, facts: int, padding: int) -> Text:
        """`padding` counts the rows or sentences that only add length.

        It has fewer facts than asked for if it runs out of things to name.
        """

    def samples(self, tokenizer: Tokenizer, seed: int) -> Iterator[Sample]:
        for index in count():
            text = self.longest(tokenizer, f"{type(self).__name__} {self.length} {seed} {index}")
            roles = zip(cycle(("user", "assistant")), text.turns)
            history = [{"role": role, "content": turn} for role, turn in roles]
            ask = partial(Question, text.context, stop=self.stop, history=history)
            yield Sample(index, [ask(f.question, [f.value], f.opening) for f in text.facts])

    def longest(self, tokenizer: Tokenizer, seed: str) -> Text:
        def written(padding: int, facts: int = self.questions) -> Text:
            return self.text(Random(seed), facts, padding)

        def too_many(facts: int) -> bool:
            text = written(0, facts)
            return len(text.facts) < facts or len(tokenizer.encode(str(text))) > self.length

        # No fact is shorter than a token.
        if self.questions > self.length or too_many(self.questions):
            counts = range(1, min(self.questions, self.length))
            raise CommandError(
                f"at most {bisect_right(counts, False, key=too_many)} questions fit this text at a "
                f"length of {self.length}; got {self.questions}."
            )
        return written(most_padding(lambda padding: str(written(padding)), tokenizer, self.length))


@dataclass(frozen=True, kw_only=True)
class Csv(Values):
    """Recall a customer's amount or invoice from a table of orders."""

    stop = ("\n", ",")

    def text(self, random: Random, facts: int, padding: int) -> Text:
        rows, found = ["customer,amount,invoice,status"], []
        for row, name in enumerate(islice(_names(random), facts + padding)):
            amount, invoice = str(random.randrange(1000, 10**4)), _value("code", random)
            rows.append(f"{name},{amount},{invoice},{random.choice(_STATUSES)}")
            found.append(
                Fact(f"What is {name}'s invoice?", f"{name},{amount},", invoice)
                if row % 2
                else Fact(f"What is {name}'s amount?", f"{name},", amount)
            )
        table = "\n".join(rows)
        asked = [found[row] for row in _spread(facts, len(found), random)]
        return Text(f"Here are our orders.\n\n{table}\n\n", asked)


@dataclass(frozen=True, kw_only=True)
class JsonFields(Values):
    """Recall a field whose name occurs once, from among records with values of the same kinds."""

    stop = ("\n", '"')

    def text(self, random: Random, facts: int, padding: int) -> Text:
        fields = {"amount": "deposit", "code": "code", "name": "contact", "date": "deadline"}

        def record(given: dict[str, str]) -> str:
            return json.dumps(given | {"status": random.choice(_STATUSES)})

        found, own = [], []
        for supplier, kind in _paired(wording.SUPPLIERS, facts, random):
            field, value = f"{supplier}_{fields[kind]}", _value(kind, random)
            # A tokenizer may join the quote to a dollar sign, so the opening takes both.
            opening = f'"{field}": "' + "$" * (kind == "amount")
            found.append(Fact(f"What is {field}?", opening, value))
            own.append(record({field: value}))
        places = _spread(len(own), len(own) + padding, random)
        others = islice(zip(_names(random), cycle(_KINDS)), padding)
        records = [record({"guest": name, kind: _value(kind, random)}) for name, kind in others]
        array = ",\n".join(_inserted(own, places, records))
        return Text(f"Here are our festival's records.\n\n[\n{array}\n]\n\n", found)


@dataclass(frozen=True, kw_only=True)
class Chat(Values):
    """Recall a detail of the user's first turn, after long turns about other things."""

    def text(self, random: Random, facts: int, padding: int) -> Text:
        subjects = {
            "amount": "the deposit for the {}",
            "code": "the booking code for the {}",
            "name": "the contact for the {}",
            "date": "the deadline for the {}",
        }
        details = _facts(subjects, wording.SUPPLIERS, "is", facts, random)
        requests = wording.composed(wording.REQUESTS, random)
        advice = wording.composed(wording.ADVICE, random)
        first = ["I am organising our town's festival. Please remember these details."]
        turns = [[*first, *map(str, details)], ["Thank you, I have noted them all."]]
        for sentence in range(padding):
            place = sentence % (_REQUEST + _REPLY)
            if place == 0:
                # Both turns begin together, so that the assistant always speaks last.
                turns += [[], ["Let us see."]]
            if place < _REQUEST:
                turns[-2].append(next(requests))
            else:
                turns[-1].append(next(advice))
        return Text("", details, [" ".join(turn) for turn in turns])


@dataclass(frozen=True, kw_only=True)
class Narrative(Values):
    """Recall what a story says in passing about one of its objects."""

    def text(self, random: Random, facts: int, padding: int) -> Text:
        subjects = {
            "amount": "the price of the {}",
            "code": "the serial number of the {}",
            "name": "the maker of the {}",
            "date": "the date on the {}",
        }
        details = _facts(subjects, wording.HEIRLOOMS, "was", facts, random)
        places = _spread(len(details), len(details) + padding, random)
        prose = islice(wording.composed(wording.STORY, random), padding)
        story = _inserted(map(str, details), places, prose)
        starts = range(0, len(story), _PARAGRAPH)
        paragraphs = "\n\n".join(" ".join(story[start : start + _PARAGRAPH]) for start in starts)
        return Text(f"Read this story.\n\n{paragraphs}\n\n", details)


def _facts(
    subjects: dict[str, str], things: Sequence[str], verb: str, most: int, random: Random
) -> list[Fact]:
    facts = []
    for thing, kind in _paired(things, most, random):
        subject, asking = subjects[kind].format(thing), "Who" if kind == "name" else "What"
        opening = f"{subject.capitalize()} {verb}"
        facts.append(Fact(f"{asking} {verb} {subject}?", opening, _value(kind, random)))
    return facts


def _paired(things: Sequence[str], most: int, random: Random) -> Iterator[tuple[str, str]]:
    """Up to `most` different things, each with a kind of value."""
    return zip(random.sample(things, len(things))[:most], cycle(_KINDS))


def _value(kind: str, random: Random) -> str:
    if kind == "amount":
        return f"${random.randrange(1000, 10**4):,}"
    if kind == "code":
        return "".join(random.sample(ascii_uppercase, 2)) + str(random.randrange(1000, 10**4))
    if kind == "date":
        return f"{random.randint(1, 12)}/{random.randint(1, 28)}/{random.randint(10, 99)}"
    return next(_names(random))


def _names(random: Random) -> Iterator[str]:
    return map(str.capitalize, invented(random))


def _inserted(facts: Iterable[str], places: Sequence[int], padding: Iterable[str]) -> list[str]:
    pieces = list(padding)
    for place, fact in zip(places, facts, strict=True):
        pieces.insert(place, fact)
    return pieces


def _spread(chosen: int, total: int, random: Random) -> list[int]:
    """One index from each of `chosen` equal stretches of `range(total)`."""
    stretches = (range(n * total // chosen, (n + 1) * total // chosen) for n in range(chosen))
    # Unlike choice(), random() draws as much whatever the total, so padding changes no later draw.
    return [stretch[int(random.random() * len(stretch))] for stretch in stretches]
