"""Questions that come from a file: SQuAD's format, and users' own prompts."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, islice
from pathlib import Path
from random import Random
from typing import TypeVar

from probkv_vllm.tools.client import Refusal
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.logs import sampling
from probkv_vllm.tools.logs.log import Log
from probkv_vllm.tools.logs.request import SYSTEM_ROLES, Request
from probkv_vllm.tools.quality.scoring import Metric
from probkv_vllm.tools.quality.tasks.base import Question, Sample, Task, Tokenizer
from probkv_vllm.tools.quality.tasks.filler import most_padding, sentences
from probkv_vllm.tools.quality.tasks.squad import read_articles

INSTRUCTION = "Read this text. A question follows it.\n\n"
_HELD_BYTES, _HELD_REQUESTS = 100 << 20, 2000

Document = TypeVar("Document")


@dataclass(frozen=True, kw_only=True)
class FromFile(Task):
    path: Path
    skip: int = 0
    """The file's first documents that are left out, such as those that a method was tuned on."""
    documents: int | None = None
    """How many of the following ones are used."""

    @property
    def file_name(self) -> str:
        """Without its folder, so that a run can move to another machine."""
        return self.path.name

    @abstractmethod
    def check(self) -> None:
        """Read the file, so that a broken one is refused before a server starts."""

    def chosen(self, documents: list[Document]) -> list[Document]:
        if self.skip and self.skip >= len(documents):
            raise CommandError(
                f"skip={self.skip} leaves nothing of {self.path}, "
                f"which has {len(documents)} documents."
            )
        return documents[self.skip :][: self.documents]


@dataclass(frozen=True, kw_only=True)
class Documents(FromFile):
    """Questions about documents. Once all have had a turn, each has another with new questions."""

    length: int | None = None
    """Documents of more tokens are left out."""
    questions: int = 1
    """How many questions one sample asks. After the context, they share one packed copy."""

    @abstractmethod
    def read(self) -> Iterator[Question]: ...

    @cached_property
    def by_document(self) -> list[list[Question]]:
        by_context: dict[str, list[Question]] = {}
        for question in self.read():
            by_context.setdefault(_context_of(question), []).append(question)
        return self.chosen(list(by_context.values()))

    def check(self) -> None:
        if not self.by_document:
            raise CommandError(f"{self.path} has no questions with answers.")

    def samples(self, tokenizer: Tokenizer, seed: int) -> Iterator[Sample]:
        random = Random(seed)
        waiting = [(i, random.sample(each, len(each))) for i, each in enumerate(self.by_document)]
        random.shuffle(waiting)
        while waiting:
            turn, waiting = waiting, []
            for document, questions in turn:
                context = _context_of(questions[0])
                if self.length and len(tokens_of(context, tokenizer)) > self.length:
                    continue
                yield Sample(document, questions[: self.questions])
                if rest := questions[self.questions :]:
                    waiting.append((document, rest))


@dataclass(frozen=True, kw_only=True)
class Squad(Documents):
    """Extractive questions, each with its whole article as context."""

    metric = Metric.F1

    answer_tokens: int | None = None
    fill: int | None = None
    """A shorter article is set among the text of the others, up to this many tokens."""

    def read(self) -> Iterator[Question]:
        for article in read_articles(self.path):
            for question, answers in article.questions:
                yield short_answer(article.text, question, answers)

    def samples(self, tokenizer: Tokenizer, seed: int) -> Iterator[Sample]:
        for sample in super().samples(tokenizer, seed):
            if self.fill:
                context = self._filled(sample.document, self.fill, tokenizer, seed)
                items = [q for q in sample.items if isinstance(q, Question)]
                sample = replace(sample, items=[replace(q, context=context) for q in items])
            yield sample

    def _filled(self, document: int, length: int, tokenizer: Tokenizer, seed: int) -> str:
        texts = [questions[0].context.removeprefix(INSTRUCTION) for questions in self.by_document]
        own = texts[document]
        if len(tokenizer.encode(INSTRUCTION + own)) >= length:
            return INSTRUCTION + own
        others = sentences("".join(texts[document + 1 :] + texts[:document]))
        depth = Random(f"{seed} {document}").random()

        def context(padding: int) -> str:
            filler, cut = list(islice(cycle(others), padding)), round(depth * padding)
            parts = ("".join(part).strip() for part in (filler[:cut], [own], filler[cut:]))
            return INSTRUCTION + "".join(f"{part}\n\n" for part in parts if part)

        if not others or (padding := most_padding(context, tokenizer, length)) > len(others):
            raise CommandError(f"the articles together have fewer tokens than fill={length}.")
        return context(padding)


@dataclass(frozen=True, kw_only=True)
class Prompts(Documents):
    """Prompts with no labels, scored by divergence along the full cache's answer."""

    metric = Metric.KL

    answer_tokens: int = 64

    @cached_property
    def _log(self) -> Log:
        return Log(self.path)

    @property
    def notes(self) -> list[str]:
        drawn = f"Of so large a file, a sample of {_HELD_REQUESTS:,} requests is used."
        return self._log.notes + [drawn] * self._is_large

    @property
    def _is_large(self) -> bool:
        return self.path.is_file() and self.path.stat().st_size > _HELD_BYTES

    def read(self) -> Iterator[Question]:
        if self._is_large:
            drawn = sampling.sample(self._log, _HELD_REQUESTS, seed=0)
            return (_question(each.request) for each in drawn)
        return map(_question, self._log)


def tokens_of(text: str, tokenizer: Tokenizer) -> list[int]:
    """In halves, if the server refuses so many at once."""
    try:
        return tokenizer.encode(text)
    except Refusal:
        if not (half := len(text) // 2):
            raise
    return tokens_of(text[:half], tokenizer) + tokens_of(text[half:], tokenizer)


def short_answer(context: str, question: str, answers: Sequence[str]) -> Question:
    return Question(
        f"{INSTRUCTION}{context.strip()}\n\n",
        f"Question: {question.strip()}\nAnswer in a few words.",
        answers,
        answer_prefix="Answer:",
        stop=["\n"],
    )


def _context_of(question: Question) -> str:
    return "".join([*(message["content"] for message in question.history), question.context])


def _question(request: Request) -> Question:
    """The last message is the question, if an earlier one besides the system's can be context."""
    *history, last = request.messages
    has_context = any(message["role"] not in SYSTEM_ROLES for message in history)
    context, text = ("", last["content"]) if has_context else (request.context, request.question)
    tools = request.fields.get("tools")
    return Question(context, text, history=history, role=last["role"], tools=tools)
