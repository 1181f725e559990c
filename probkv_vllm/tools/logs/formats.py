"""The formats that a record can have, each known by its fields."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from types import UnionType
from typing import Any, NamedTuple

from probkv_vllm.tools.client import Json
from probkv_vllm.tools.logs.chats import read_chat
from probkv_vllm.tools.logs.request import Request
from probkv_vllm.tools.records import Record, Text, Texts, Word, fields_of

# RULER's question lies among the last so many characters of its prompt.
RULER_ENDING = 1000


class Format(NamedTuple):
    name: str
    fields: dict[str, type | UnionType]
    read: Callable[[Record], Iterable[Request]]
    others: tuple[str, ...] = ()
    """Fields that it may have too, which therefore point to no other format."""

    def fits(self, fields: Json) -> bool:
        return all(isinstance(fields.get(name), kind) for name, kind in self.fields.items())


def _chat(turns: str) -> Callable[[Record], Iterable[Request]]:
    return lambda record: [read_chat(record, turns)]


def _by(read: Callable[..., Iterator[Request]]) -> Callable[[Record], Iterable[Request]]:
    """Its parameters are a record's fields, and pydantic holds them to their types."""
    return lambda record: record.read(read)


def _completion(record: Record) -> Iterator[Request]:
    """One call may hold several prompts."""
    given = record.fields["prompt"]
    for prompt in given if isinstance(given, list) else [given]:
        yield replace(read_chat(record.having({"prompt": prompt}), "prompt"), raw=True)


def ruler(input: Text, outputs: Texts, answer_prefix: Any = "", **_: Any) -> Iterator[Request]:
    """Its generator has applied the chat template, and may have set the answer's start apart."""
    text = input + str(answer_prefix or "")
    ending = text[-RULER_ENDING:]
    asked = re.search("(?s:.*)(Question:)|(?s:.*)(What (?:is|are) )", ending)
    question = ending[asked.start(asked.lastindex or 0) :] if asked else ""
    yield replace(Request.of(text), raw=True, question=question, expected=outputs)


def _l_eval(
    input: Text, instructions: Texts, outputs: Texts | None = None, **_: Any
) -> Iterator[Request]:
    answers = outputs if outputs and len(outputs) == len(instructions) else []
    for index, question in enumerate(instructions):
        yield Request.of(input, question, answers[index : index + 1])


def _hotpot(record: Record) -> Iterator[Request]:
    """Pairs of a title and its sentences, or as Hugging Face has them, a list of each."""
    columns = fields_of(given := record.fields["context"])
    try:
        pairs = zip(columns["title"], columns["sentences"], strict=True) if columns else given
        text = "\n\n".join(map(_paragraph, pairs))
    except (LookupError, TypeError, ValueError):
        raise record.error('"context" must be titles with their sentences, or passages.') from None
    yield Request.of(text, record.read(Text, "question"), record.read(Texts, "answer"))


def _paragraph(given: str | tuple[str, list[str]]) -> str:
    return given if isinstance(given, str) else f"{given[0]}\n{''.join(given[1])}"


def _longbench(context: Text, input: str, dataset: Word = "", **_: Any) -> Iterator[Request]:
    """The sets that ask for a summary or for the next line of code have no question."""
    is_code = dataset.startswith("lcc")
    task = "Write the next line of this code." if is_code else "Summarise this text."
    yield Request.of(context, input.strip() or task)


def _question_on_context(context: str, question: Text, **_: Any) -> Iterator[Request]:
    yield Request.of(context, question) if context.strip() else Request.of(question)


def _alpaca(record: Record) -> Iterator[Request]:
    """Dolly calls the input a context."""
    given = (record.read(Text, "instruction"), *map(record.fields.get, ("input", "context")))
    prompt = "\n\n".join(str(part) for part in given if part)
    yield read_chat(record.having({"prompt": prompt}), "prompt")


def _first_turn(turns: Texts, **_: Any) -> Iterator[Request]:
    """The later ones follow answers that the file does not have."""
    return map(Request.of, turns[:1])


RESPONSES = Format("OpenAI's Responses", {"input": str | list}, _chat("input"))
PROMPT = Format("prompt", {"prompt": str}, _chat("prompt"))
COMPLETIONS = Format("OpenAI's completions", {"prompt": str | list, "model": str}, _completion)
L_EVAL = Format("L-Eval", {"input": str, "instructions": list}, _by(_l_eval), ("outputs",))
HOTPOT = Format("HotpotQA", {"question": str, "context": list | dict}, _hotpot)

# The first that fits a record wins.
FORMATS = (
    Format("Anthropic's Messages", {"messages": list, "system": str | list}, _chat("messages")),
    Format("OpenAI's chat", {"messages": list}, _chat("messages")),
    Format("ShareGPT", {"conversations": list}, _chat("conversations")),
    Format("LMSYS chats", {"conversation": list}, _chat("conversation")),
    HOTPOT,
    Format("context and question", {"context": str, "question": str}, _by(_question_on_context)),
    L_EVAL,
    Format("RULER", {"input": str, "outputs": list}, _by(ruler)),
    Format("LongBench", {"context": str, "input": str}, _by(_longbench)),
    COMPLETIONS,
    PROMPT,
    Format("Alpaca", {"instruction": str}, _alpaca, ("input", "context", "text")),
    Format("MT-Bench", {"turns": list}, _by(_first_turn)),
    Format("question", {"question": str}, _chat("question")),
    RESPONSES,
    Format("text", {"text": str}, _chat("text")),
)


def recognise(fields: Json) -> tuple[Format | None, list[str]]:
    """Its format, and any other fields that would have made it another's."""
    names = fields.keys()
    fitting = [each for each in FORMATS if each.fields.keys() <= names and each.fits(fields)]
    if not fitting:
        return None, []
    chosen, *others = fitting
    known = {*chosen.fields, *chosen.others, "model"}
    clashing = {name for each in others for name in each.fields if fields[name]} - known
    return chosen, sorted(clashing)
