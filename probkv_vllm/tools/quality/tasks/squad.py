"""Reads articles and their questions: SQuAD's (Rajpurkar et al., 2016), nested or flat, first."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from probkv_vllm.tools.logs.formats import HOTPOT, L_EVAL, recognise
from probkv_vllm.tools.logs.request import Request
from probkv_vllm.tools.reading import Record, stream_records


@dataclass
class Article:
    paragraphs: list[str] = field(default_factory=list)
    questions: list[tuple[str, list[str]]] = field(default_factory=list)
    """Each with its answers. SQuAD 2's unanswerable ones are left out."""

    @property
    def text(self) -> str:
        return "\n\n".join(self.paragraphs)

    def add(self, paragraph: str, questions: list[Record]) -> None:
        if paragraph.strip() not in self.paragraphs:
            self.paragraphs.append(paragraph.strip())
        for record in questions:
            if answers := _answers(record):
                self.questions.append((record.text("question"), answers))


def read_articles(path: Path) -> list[Article]:
    articles: dict[object, Article] = {}
    for index, record in enumerate(_entries(path)):
        if requests := labelled(record):
            asked = [(request.question, [*request.expected]) for request in requests]
            articles[index] = Article([requests[0].context.strip()], asked)
        elif "text" in record and not record.keys() & {"context", "paragraphs"}:
            articles[index] = Article([text.strip() for text in record.texts("text")])
        elif "context" in record:
            key = record.text("title" if record.get("title") else "context")
            questions = record.records("qas") if "qas" in record else [record]
            articles.setdefault(key, Article()).add(record.text("context"), questions)
        else:
            articles[index] = Article()
            for paragraph in record.records("paragraphs"):
                articles[index].add(paragraph.text("context"), paragraph.records("qas"))
    return list(articles.values())


def labelled(record: Record) -> list[Request]:
    """The questions of a record of HotpotQA or L-Eval, and none of any other."""
    form, _ = recognise(record)
    requests = list(form.read(record)) if form and form in (HOTPOT, L_EVAL) else []
    if not all(request.expected for request in requests):
        raise record.error("a question has no answer. Give the file to the task prompts.")
    return requests


def _entries(path: Path) -> Iterator[Record]:
    for record in stream_records(path):
        yield from record.records("data") if "data" in record else [record]


def _answers(question: Record) -> list[str]:
    answers = question.get("answers")
    if isinstance(answers, dict):
        return question.record("answers").texts("text")
    if isinstance(answers, list) and answers and isinstance(answers[0], dict):
        return [text for answer in question.records("answers") for text in answer.texts("text")]
    return question.texts("answers")
