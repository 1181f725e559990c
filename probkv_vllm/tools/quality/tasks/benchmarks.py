"""Published benchmarks' files, with those benchmarks' own answer lengths and scores."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from probkv_vllm.tools.logs.formats import RULER_ENDING, ruler
from probkv_vllm.tools.quality.scoring import Metric
from probkv_vllm.tools.quality.tasks.base import Question
from probkv_vllm.tools.quality.tasks.files import Documents, short_answer
from probkv_vllm.tools.quality.tasks.squad import labelled
from probkv_vllm.tools.reading import read_records
from probkv_vllm.tools.records import Record, Text, Texts, Word

# The tokens that LongBench allows. Its other sets are scored by ROUGE, by class or after jieba.
_LONGBENCH = {
    "hotpotqa": 32,
    "2wikimqa": 32,
    "musique": 32,
    "triviaqa": 32,
    "multifieldqa_en": 64,
    "qasper": 128,
    "narrativeqa": 128,
}
# RULER's files do not name their task, so a phrase of its question does. Any other is a needle.
_RULER = {
    "the given documents": (Metric.MATCH, 32),
    "variables that are assigned": (Metric.RECALL, 30),
    "most common words": (Metric.RECALL, 120),
    "coded text": (Metric.RECALL, 50),
}
_NEEDLE = (Metric.RECALL, 128)
_SUBSETS = ("validation", "test")


@dataclass(frozen=True, kw_only=True)
class LongBench(Documents):
    """The question-answering sets of LongBench (Bai et al., 2024, arXiv 2308.14508)."""

    metric = Metric.F1

    answer_tokens: int | None = None

    def read(self) -> Iterator[Question]:
        for record in read_records(self.path):
            if requests := labelled(record):
                yield from (short_answer(r.context, r.question, r.expected) for r in requests)
            else:
                yield _longbench_question(record)


@dataclass(frozen=True, kw_only=True)
class RulerFile(Documents):
    """What RULER's generator wrote (Hsieh et al., 2024, arXiv 2404.06654), sent as it is."""

    metric = Metric.RECALL

    answer_tokens: int | None = None

    @property
    def file_name(self) -> str:
        """Each task has a folder, with files of the same names."""
        folder = self.path.resolve().parent.name
        return f"{folder}/{self.path.name}" if self.path.stem in _SUBSETS else self.path.name

    def read(self) -> Iterator[Question]:
        for record in read_records(self.path):
            (request,) = record.read(ruler)
            if not request.expected:
                raise record.error('"outputs" is empty.')
            ending = record.fields["input"][-RULER_ENDING:]
            metric, tokens = next((_RULER[each] for each in _RULER if each in ending), _NEEDLE)
            question = Question(request.context, request.question, request.expected)
            yield replace(question, raw=True, metric=metric, answer_tokens=tokens)


def _longbench_question(record: Record) -> Question:
    dataset = record.read(Word, "dataset").removesuffix("_e") or "hotpotqa"
    if dataset not in _LONGBENCH:
        raise record.error(
            f"token F1 suits {', '.join(_LONGBENCH)}; this record is from {dataset}. "
            "Give the file to the task prompts."
        )
    context, asked = record.read(Text, "context"), record.read(Text, "input")
    if not (answers := record.read(Texts, "answers")):
        raise record.error('"answers" is empty.')
    question = replace(short_answer(context, asked, answers), answer_tokens=_LONGBENCH[dataset])
    if dataset == "triviaqa":
        # Its context is worked examples, and its input a passage and a question like them.
        text = asked.strip().removesuffix("Answer:")
        return replace(question, text=f"{text}\nAnswer in a few words.")
    if dataset == "qasper":
        others = ' Where it fits, say only "yes", "no" or "unanswerable".'
        question = replace(question, text=question.text + others)
    return replace(question, stop=())
