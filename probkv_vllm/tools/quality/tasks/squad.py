"""Reads SQuAD's format (Rajpurkar et al., 2016), nested as published or flat as exported."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from probkv_vllm.tools.reading import Record, read_records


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
        if "context" in record:
            key = record.text("title" if record.get("title") else "context")
            questions = record.records("qas") if "qas" in record else [record]
            articles.setdefault(key, Article()).add(record.text("context"), questions)
        else:
            articles[index] = Article()
            for paragraph in record.records("paragraphs"):
                articles[index].add(paragraph.text("context"), paragraph.records("qas"))
    return list(articles.values())


def _entries(path: Path) -> Iterator[Record]:
    for record in read_records(path):
        yield from record.records("data") if "data" in record else [record]


def _answers(question: Record) -> list[str]:
    answers = question.get("answers")
    if isinstance(answers, Record):
        return answers.texts("text")
    if isinstance(answers, list) and answers and isinstance(answers[0], Record):
        return [text for answer in question.records("answers") for text in answer.texts("text")]
    return question.texts("answers")
