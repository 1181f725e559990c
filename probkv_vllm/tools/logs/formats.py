"""The formats that a record can have, each known by its fields."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from types import UnionType
from typing import NamedTuple

from probkv_vllm.tools.logs.chats import Chat
from probkv_vllm.tools.logs.request import Request
from probkv_vllm.tools.reading import Record

# RULER's question lies among the last so many characters of its prompt.
RULER_ENDING = 1000


class Format(NamedTuple):
    name: str
    fields: dict[str, type | UnionType]
    read: Callable[[Record], Iterator[Request]]
    others: tuple[str, ...] = ()
    """Fields that it may have too, which therefore point to no other format."""

    def fits(self, record: Record) -> bool:
        return all(isinstance(record.get(name), kind) for name, kind in self.fields.items())


def _chat(turns: str) -> Callable[[Record], Iterator[Request]]:
    return lambda record: iter([Chat(record, turns).request()])


def _completion(record: Record) -> Iterator[Request]:
    """One call may hold several prompts."""
    prompts = record["prompt"] if isinstance(record["prompt"], list) else [record["prompt"]]
    for prompt in prompts:
        alone = Record(record | {"prompt": prompt}, record.where)
        yield replace(Chat(alone, "prompt").request(), raw=True)


def ruler(record: Record) -> Iterator[Request]:
    """Its generator has applied the chat template, and may have set the answer's start apart."""
    text = record.text("input") + str(record.get("answer_prefix") or "")
    ending = text[-RULER_ENDING:]
    asked = re.search("(?s:.*)(Question:)|(?s:.*)(What (?:is|are) )", ending)
    question = ending[asked.start(asked.lastindex or 0) :] if asked else ""
    yield replace(Request.of(text), raw=True, question=question, expected=record.texts("outputs"))


def _l_eval(record: Record) -> Iterator[Request]:
    questions = record.texts("instructions")
    answers = record.texts("outputs") if record.get("outputs") else []
    for index, question in enumerate(questions):
        expected = [answers[index]] if len(answers) == len(questions) else []
        yield Request.of(record.text("input"), question, expected)


def _hotpot(record: Record) -> Iterator[Request]:
    """Pairs of a title and its sentences, or as Hugging Face has them, a list of each."""
    columns = record.record("context")
    try:
        pairs = zip(columns["title"], columns["sentences"], strict=True) if columns else None
        text = "\n\n".join(map(_paragraph, pairs or record["context"]))
    except (LookupError, TypeError, ValueError):
        raise record.wrong("context", "titles with their sentences, or passages") from None
    expected = record.texts("answer") if record.get("answer") else []
    yield Request.of(text, record.text("question"), expected)


def _paragraph(given: str | tuple[str, list[str]]) -> str:
    return given if isinstance(given, str) else f"{given[0]}\n{''.join(given[1])}"


def _longbench(record: Record) -> Iterator[Request]:
    """The sets that ask for a summary or for the next line of code have no question."""
    is_code = record.word("dataset").startswith("lcc")
    task = "Write the next line of this code." if is_code else "Summarise this text."
    yield Request.of(record.text("context"), record["input"].strip() or task)


def _question_on_context(record: Record) -> Iterator[Request]:
    context, question = record["context"], record.text("question")
    yield Request.of(context, question) if context.strip() else Request.of(question)


def _alpaca(record: Record) -> Iterator[Request]:
    """Dolly calls the input a context."""
    given = (record.text("instruction"), record.get("input"), record.get("context"))
    prompt = "\n\n".join(str(part) for part in given if part)
    yield Chat(Record(record | {"prompt": prompt}, record.where), "prompt").request()


def _first_turn(record: Record) -> Iterator[Request]:
    """The later ones follow answers that the file does not have."""
    for turn in record.texts("turns")[:1]:
        yield Request.of(turn)


RESPONSES = Format("OpenAI's Responses", {"input": str | list}, _chat("input"))
COMPLETIONS = Format("OpenAI's completions", {"prompt": str | list, "model": str}, _completion)
L_EVAL = Format("L-Eval", {"input": str, "instructions": list}, _l_eval, ("outputs",))
HOTPOT = Format("HotpotQA", {"question": str, "context": list | dict}, _hotpot)

# The first that fits a record wins.
FORMATS = (
    Format("Anthropic's Messages", {"messages": list, "system": str | list}, _chat("messages")),
    Format("OpenAI's chat", {"messages": list}, _chat("messages")),
    Format("ShareGPT", {"conversations": list}, _chat("conversations")),
    Format("LMSYS chats", {"conversation": list}, _chat("conversation")),
    HOTPOT,
    Format("context and question", {"context": str, "question": str}, _question_on_context),
    L_EVAL,
    Format("RULER", {"input": str, "outputs": list}, ruler),
    Format("LongBench", {"context": str, "input": str}, _longbench),
    COMPLETIONS,
    Format("prompt", {"prompt": str}, _chat("prompt")),
    Format("Alpaca", {"instruction": str}, _alpaca, ("input", "context", "text")),
    Format("MT-Bench", {"turns": list}, _first_turn),
    Format("question", {"question": str}, _chat("question")),
    RESPONSES,
    Format("text", {"text": str}, _chat("text")),
)


def recognise(record: Record) -> tuple[Format | None, list[str]]:
    """Its format, and any other fields that would have made it another's."""
    fitting = [each for each in FORMATS if each.fits(record)]
    if not fitting:
        return None, []
    chosen, *others = fitting
    known = {*chosen.fields, *chosen.others, "model"}
    clashing = {name for each in others for name in each.fields if record[name]} - known
    return chosen, sorted(clashing)
