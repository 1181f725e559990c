"""Reads articles and their questions: SQuAD's (Rajpurkar et al., 2016), nested or flat, first."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from probkv_vllm.tools.logs.formats import HOTPOT, L_EVAL, recognise
from probkv_vllm.tools.logs.request import Request
from probkv_vllm.tools.reading import read_records
from probkv_vllm.tools.records import Record, Text, Texts, fields_of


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
                self.questions.append((record.read(Text, "question"), answers))


def read_articles(path: Path) -> list[Article]:
    articles: dict[object, Article] = {}
    for index, record in enumerate(_entries(path)):
        fields = record.fields
        if requests := labelled(record):
            asked = [(request.question, [*request.expected]) for request in requests]
            articles[index] = Article([requests[0].context.strip()], asked)
        elif "text" in fields and not fields.keys() & {"context", "paragraphs"}:
            articles[index] = Article([text.strip() for text in record.read(Texts, "text")])
        elif "context" in fields:
            key = record.read(Text, "title" if fields.get("title") else "context")
            questions = record.rows("qas") if "qas" in fields else [record]
            articles.setdefault(key, Article()).add(record.read(Text, "context"), questions)
        else:
            articles[index] = Article()
            for paragraph in record.rows("paragraphs"):
                articles[index].add(paragraph.read(Text, "context"), paragraph.rows("qas"))
    return list(articles.values())


def labelled(record: Record) -> list[Request]:
    """The questions of a record of HotpotQA or L-Eval, and none of any other."""
    form, _ = recognise(record.fields)
    requests = list(form.read(record)) if form and form in (HOTPOT, L_EVAL) else []
    if not all(request.expected for request in requests):
        raise record.error("a question has no answer. Give the file to the task prompts.")
    return requests


def _entries(path: Path) -> Iterator[Record]:
    for record in read_records(path):
        yield from record.rows("data") if "data" in record.fields else [record]


def _answers(question: Record) -> list[str]:
    """Objects with a text each, one object with all, or bare texts."""
    if "answers" not in question.fields:
        raise question.error('there is no "answers".')
    given = question.fields["answers"]
    if isinstance(given, list) and given and isinstance(given[0], dict):
        return [text for answer in question.rows("answers") for text in answer.read(Texts, "text")]
    if isinstance(given, dict):
        return Record(fields_of(given), question.where).read(Texts, "text")
    return question.read(Texts, "answers")
