"""Questions that come from a file: SQuAD's format, LongBench's, and users' own prompts."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, islice
from pathlib import Path
from random import Random
from typing import TypeVar

from probkv_vllm.tools.client import Json
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.quality.scoring import Metric
from probkv_vllm.tools.quality.tasks.base import Question, Sample, Task, Tokenizer
from probkv_vllm.tools.quality.tasks.filler import most_padding, sentences
from probkv_vllm.tools.quality.tasks.squad import read_articles
from probkv_vllm.tools.reading import Record, read_records

# LongBench's other sets are scored by ROUGE, by class or by characters, not by token F1.
_LONGBENCH_QA = (
    "hotpotqa", "qasper", "triviaqa", "2wikimqa", "musique", "narrativeqa", "multifieldqa_en"
)  # fmt: skip
INSTRUCTION = "Read this text. A question follows it.\n\n"

Document = TypeVar("Document")


@dataclass(frozen=True, kw_only=True)
class FromFile(Task):
    path: Path
    skip: int = 0
    """The file's first documents that are left out, such as those that a method was tuned on."""
    documents: int | None = None
    """How many of the following ones are used."""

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
                if self.length and len(tokenizer.encode(_context_of(questions[0]))) > self.length:
                    continue
                yield Sample(document, questions[: self.questions])
                if rest := questions[self.questions :]:
                    waiting.append((document, rest))


@dataclass(frozen=True, kw_only=True)
class Squad(Documents):
    """Extractive questions, each with its whole article as context."""

    metric = Metric.F1

    answer_tokens: int = 16
    fill: int | None = None
    """A shorter article is set among the text of the others, up to this many tokens."""

    def read(self) -> Iterator[Question]:
        for article in read_articles(self.path):
            for question, answers in article.questions:
                yield _short_answer(article.text, question, answers)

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
class LongBench(Documents):
    """The question-answering sets of LongBench (Bai et al., 2024, arXiv 2308.14508)."""

    metric = Metric.F1

    def read(self) -> Iterator[Question]:
        for record in read_records(self.path):
            dataset = str(record.get("dataset") or "hotpotqa").strip().lower().removesuffix("_e")
            if dataset not in _LONGBENCH_QA:
                known = ", ".join(_LONGBENCH_QA)
                raise record.error(f"token F1 suits {known}; this record is from {dataset}.")
            context, asked = record.text("context"), record.text("input")
            if not (answers := record.texts("answers")):
                raise record.error('"answers" is empty.')
            question = _short_answer(context, asked, answers)
            if dataset == "triviaqa":
                # Its context is worked examples, and its input a passage and a question like them.
                text = asked.strip().removesuffix("Answer:")
                question = replace(question, text=f"{text}\nAnswer in a few words.")
            yield question


@dataclass(frozen=True, kw_only=True)
class Prompts(Documents):
    """Prompts with no labels, scored by divergence along the full cache's answer."""

    metric = Metric.KL

    answer_tokens: int = 64

    def read(self) -> Iterator[Question]:
        for record in read_records(self.path, bare_text="prompt"):
            if isinstance(record.get("body"), Record):  # A line of an OpenAI batch file.
                record = record["body"]
            if record.get("messages") is not None:
                yield _conversation(record)
            elif record.get("context") or record.get("question"):
                yield Question(f"{record.text('context').strip()}\n\n", record.text("question"))
            else:
                yield Question(record.text("prompt"))


def _context_of(question: Question) -> str:
    return "".join([*(message["content"] for message in question.history), question.context])


def _short_answer(context: str, question: str, answers: Sequence[str]) -> Question:
    return Question(
        f"{INSTRUCTION}{context.strip()}\n\n",
        f"Question: {question.strip()}\nAnswer in a few words.",
        answers,
        answer_prefix="Answer:",
        stop=["\n"],
    )


def _conversation(record: Record) -> Question:
    """The last message is the question, if an earlier one besides the system's can be context."""
    messages = [_message(message) for message in record.records("messages")]
    while messages and messages[-1]["role"] == "assistant":
        messages.pop()  # A logged answer.
    if not messages:
        raise record.error('"messages" has nothing to answer.')
    *history, last = messages
    tools: list[Json] | None = [*record.records("tools")] if record.get("tools") else None
    has_context = any(message["role"] not in ("system", "developer") for message in history)
    context, text = ("", last["content"]) if has_context else (last["content"], "")
    return Question(context, text, history=history, role=last["role"], tools=tools)


def _message(message: Record) -> Json:
    if isinstance(message.get("content"), list):
        content = "\n".join(part.text("text") for part in message.records("content"))
    else:
        content = message.text("content") if message.get("content") else ""
    return {**message, "role": message.text("role").strip().lower(), "content": content}
