"""Finds the tokens of the messages and parts that a mark or `keep_roles` protects.

A chat may have thousands, so all get markers in one rendering, and are found by their characters.
The parts are numbered through the chat: marker 2n lies before part n's text, and 2n + 1 after it.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import accumulate
from typing import Any

from probkv_vllm.options.ask import Spans
from probkv_vllm.planning.spans import merged
from probkv_vllm.server.chat import SYSTEM_ROLES, Chat, NotFound
from probkv_vllm.server.markers import numbered, parts_of, taken_out, text_of, with_parts, with_text
from probkv_vllm.server.marks import Place
from probkv_vllm.server.media import kind_of


class Layout:
    """Where each part of a chat lies in its prompt. The `wanted` messages can then be looked up.

    `tokens` are the text's own, and `in_prompt` moves a position among them past the media.
    """

    def __init__(
        self,
        chat: Chat,
        wanted: Collection[int],
        tokens: list[int],
        in_prompt: Callable[[int], int],
        placeholders: dict[str, Any],
    ) -> None:
        self._messages, self._in_prompt, self._placeholders = chat.messages, in_prompt, placeholders
        parts = [parts_of(message) for message in chat.messages]
        self._parts = [part for own in parts for part in own]
        self._first_parts = [0, *accumulate(map(len, parts))]
        self._media_counts: Counter[str] = Counter()
        self._media: dict[int, tuple[str, int]] = {}
        for number, part in enumerate(self._parts):
            if kind := kind_of(part):
                self._media[number] = kind, self._media_counts[kind]
                self._media_counts[kind] += 1

        if chat.truncated_side(tokens):
            raise NotFound("the prompt is truncated")
        text, markers = self._render(chat, wanted)
        self._starts, self._ends = _characters(chat, text, tokens)
        self._markers = markers | {-1: 0, 2 * len(self._parts): len(text)}
        self._found = sorted(self._markers)

    def spans(self, places: Iterable[Place]) -> Spans:
        """Their positions, disjoint and in order."""
        found = (list(self._pieces(place)) for place in places)
        return merged((min(own)[0], max(end for _, end in own)) for own in found if own)

    def is_left_out(self, place: Place) -> bool:
        """Whether it has text, and no sign of that is in the prompt."""
        markers = [2 * number + end for number in self._texts(place) for end in (0, 1)]
        has_calls = place[1] is None and self._messages[place[0]].get("tool_calls")
        return bool(markers) and not has_calls and self._markers.keys().isdisjoint(markers)

    def _render(self, chat: Chat, wanted: Collection[int]) -> tuple[str, dict[int, int]]:
        changed = {}
        for index, message in enumerate(chat.messages):
            # Templates look for switches in a system message, so it gets no needless markers.
            if self._texts((index, None)) and (
                index in wanted or message.get("role") not in SYSTEM_ROLES
            ):
                parts = [_between_markers(self._parts[n], n) for n in self._numbers((index, None))]
                changed[index] = with_parts(message, parts)
        if not isinstance(rendering := chat.with_messages(changed).render(), str):
            raise NotFound("this model's chats are not rendered as text")
        return taken_out(rendering)

    def _numbers(self, place: Place) -> range:
        index, part = place
        first, end = self._first_parts[index : index + 2]
        return range(first, end) if part is None else range(first + part, first + part + 1)

    def _texts(self, place: Place) -> list[int]:
        return [n for n in self._numbers(place) if (text_of(self._parts[n]) or "").strip()]

    def _pieces(self, place: Place) -> Iterator[tuple[int, int]]:
        numbers, texts = self._numbers(place), self._texts(place)
        message = self._messages[place[0]] if place[1] is None else {}
        yield from (self._media_span(*self._media[n]) for n in numbers if n in self._media)
        # What takes no marker reaches to the markers around it. Reasoning comes before the text,
        # and tool calls after it.
        others = any(n not in self._media and text_of(self._parts[n]) is None for n in numbers)
        before, after = others or message.get("reasoning"), others or message.get("tool_calls")
        if texts or before or after:
            first = 2 * texts[0] if texts and not before else 2 * numbers.start - 1
            last = 2 * texts[-1] + 1 if texts and not after else 2 * numbers.stop
            yield self._between(first, last)

    def _between(self, first: int, last: int) -> tuple[int, int]:
        """Where the template has lost one of these markers, the next one outward stands in."""
        left = self._markers[self._found[bisect_right(self._found, first) - 1]]
        right = self._markers[self._found[bisect_left(self._found, last)]]
        if left > right:
            raise NotFound("the chat template changes the order of the messages")
        span = bisect_right(self._ends, left), bisect_left(self._starts, right)
        return self._in_prompt(span[0]), self._in_prompt(span[1])

    def _media_span(self, kind: str, number: int) -> tuple[int, int]:
        placeholders = self._placeholders.get(kind, ())
        if len(placeholders) != self._media_counts[kind]:
            raise NotFound(f"the model does not give each {kind} one place in the prompt")
        own = placeholders[number]
        return own.offset, own.offset + own.length


def _between_markers(part: Any, number: int) -> Any:
    """They go inside any white space, which the template may trim."""
    text = text_of(part) or ""
    if not (words := text.strip()):
        return part
    before, after = text[: len(text) - len(text.lstrip())], text[len(text.rstrip()) :]
    return with_text(part, before + numbered(2 * number) + words + numbered(2 * number + 1) + after)


def _characters(chat: Chat, text: str, tokens: list[int]) -> tuple[list[int], list[int]]:
    """Where each token starts and ends in the text."""
    tokenizer = chat.renderer.get_tokenizer()
    if not getattr(tokenizer, "is_fast", False):
        raise NotFound("the model has no fast tokenizer")
    settings = chat.tok_params.get_encode_kwargs() | {"return_offsets_mapping": True}
    encoding = tokenizer(text, **settings)
    if encoding["input_ids"] != tokens:
        raise NotFound("the chat template rewrites the messages")
    starts, ends = zip(*encoding["offset_mapping"], strict=True)
    # A special token that the tokenizer appends has the offsets (0, 0).
    return list(accumulate(starts, max)), list(accumulate(ends, max))
