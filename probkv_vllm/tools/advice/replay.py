"""Sends a log's requests to a server, in their order, under every setting.

One request's settings follow each other, so they share its prefill, and an interrupted run has
the same requests for all. Several requests are under way at once, as they would be in service.
"""

import hashlib
import json
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from multiprocessing.pool import ThreadPool

from probkv_vllm.options import FIELD
from probkv_vllm.tools.advice.answers import PLAIN, RERUN, Answer, Call
from probkv_vllm.tools.advice.candidates import Candidate
from probkv_vllm.tools.client import GREEDY, Client, Compression, Json, Refusal, require_report
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.journal import Journal
from probkv_vllm.tools.logs.log import Tally
from probkv_vllm.tools.logs.sampling import Drawn

# More than any block.
_PROBE_TOKENS = 300


def block_size(client: Client) -> int:
    """`evict_from` is rounded up to a block. Not every server has the metrics that would say."""
    prompt = client.encode("a")[-1:] * min(_PROBE_TOKENS, client.max_model_len - 1)
    options = {"preset": "topk_tova", "ratio": 0.1, "evict_from": 1, "evict_at": -1}
    options |= {"min_prompt_tokens": 0, "max_entries": "unset"}
    return require_report(client.generate(prompt, options, max_tokens=1).report)["start"]


@dataclass(frozen=True)
class Replay:
    client: Client
    candidates: Sequence[Candidate]
    journal: Journal[Answer]
    block_size: int
    answer_tokens: int
    refusals: Tally = field(default_factory=Tally)

    @property
    def settings(self) -> dict[str, Candidate | None]:
        return {PLAIN: None, RERUN: None} | {each.name: each for each in self.candidates}

    def check(self, sample: Sequence[Drawn]) -> None:
        """Refuse to add to answers that were given to other requests, or under other options."""
        digests = {drawn.position: self._digest(drawn) for drawn in sample}
        options = {each.name: each.resolved for each in self.candidates}
        for saved in self.journal.results.values():
            if digests.get(saved.request, saved.digest) != saved.digest:
                raise self.journal.refusal("is from another log, or another --answer-tokens")
            if options.get(saved.setting, saved.options) != saved.options:
                raise self.journal.refusal(f"has answers of {saved.setting} with other options")

    def pending(self, drawn: Drawn) -> list[str]:
        return [
            name for name in self.settings if (drawn.position, name) not in self.journal.results
        ]

    def run(self, sample: Sequence[Drawn], concurrency: int) -> Iterator[str]:
        """Save the answers that the journal lacks, and yield each request's kind as it ends."""
        # Unlike an executor's, these threads do not hold up the exit after Ctrl-C.
        with ThreadPool(concurrency) as pool:
            for drawn, answers in pool.imap_unordered(self._answers, sample):
                if isinstance(answers, str):
                    self.refusals.add("Left out, as the server refuses it even plain", answers)
                else:
                    for answer in answers:
                        self.journal.add(answer)
                yield drawn.kind

    def _answers(self, drawn: Drawn) -> tuple[Drawn, list[Answer] | str]:
        try:
            return drawn, [self._answer(drawn, setting) for setting in self.pending(drawn)]
        except Refusal as error:
            return drawn, f"request {drawn.position + 1}, {error}"
        except CommandError as error:
            raise CommandError(f"at request {drawn.position + 1} of the log, {error}") from None

    def _answer(self, drawn: Drawn, setting: str) -> Answer:
        candidate, send = self.settings[setting], partial(self._send, *self.call(drawn))
        choice = candidate.serve(send) if candidate else send(False)
        text, calls = _said(choice)
        own_limit = self._limit(drawn) == drawn.request.max_tokens
        prompt, salt = choice["prompt_token_ids"], drawn.request.fields.get("cache_salt")
        return Answer(
            request=drawn.position,
            digest=self._digest(drawn),
            setting=setting,
            options=candidate.resolved if candidate else None,
            text=text,
            calls=calls,
            cut_short=choice["finish_reason"] == "length" and not own_limit,
            prompt_tokens=len(prompt),
            answer_tokens=len(choice["token_ids"]),
            blocks=block_hashes(prompt, self.block_size, salt) if setting == PLAIN else None,
            report=choice.get(FIELD),
        )

    def _limit(self, drawn: Drawn) -> int:
        return min(drawn.request.max_tokens or self.answer_tokens, self.answer_tokens)

    def call(self, drawn: Drawn) -> tuple[str, Json]:
        request = drawn.request
        body = request.fields | GREEDY | {"max_tokens": self._limit(drawn)}
        if self.client.has_chat_template and not request.raw:
            return "/v1/chat/completions", body | {"messages": request.messages}
        prompt = "\n\n".join(message["content"] for message in request.messages)
        return "/v1/completions", body | {"prompt": prompt}

    def _send(self, route: str, body: Json, compression: Compression) -> Json:
        response = self.client.post(route, body | {FIELD: compression, "return_token_ids": True})
        choice = response["choices"][0]
        return choice | {
            "prompt_token_ids": choice.get("prompt_token_ids") or response["prompt_token_ids"]
        }

    def _digest(self, drawn: Drawn) -> str:
        return hashlib.sha256(json.dumps(self.call(drawn)).encode()).hexdigest()[:16]


def _said(choice: Json) -> tuple[str, tuple[Call, ...]]:
    """An answer that was cut short may not have got past its thoughts, which then stand for it."""
    message = choice.get("message") or {"content": choice["text"]}
    calls = tuple(Call(**call["function"]) for call in message.get("tool_calls") or ())
    thoughts = None if calls else message.get("reasoning")
    return message.get("content") or thoughts or "", calls


def block_hashes(prompt: list[int], size: int, salt: object = None) -> list[int]:
    """Each covers the prompt up to its block's end. The last token is never a cache hit."""
    blocks = (prompt[end - size : end] for end in range(size, len(prompt), size))
    chain = accumulate(
        blocks,
        lambda before, block: zlib.crc32(repr(block).encode(), before),
        initial=zlib.crc32(repr(salt).encode()),
    )
    return list(chain)[1:]
