"""Teacher-forced KL divergence of the next-token distribution from the full cache's.

A server returns a few log-probabilities a position, not all. So both distributions are coarsened:
the full cache's likeliest tokens stay apart, and all others form one bucket. Coarsening never
raises a KL divergence, so the result is a lower bound that tightens as more tokens stay apart.
"""

import base64
import io
import math
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from probkv_vllm.options import FIELD
from probkv_vllm.tools.client import GREEDY, Client, Compression, Json, Refusal
from probkv_vllm.tools.errors import CommandError

TOP_TOKENS = 200
SERVER_ARGUMENTS = ("--enable-scale-out", f"--max-logprobs={TOP_TOKENS}")
"""What a server needs for the tightest and cheapest measurement."""

_VLLM_MAX_LOGPROBS = 20
_TOKEN_ROUTE = "/inference/v1/generate"
# A remainder is one minus a sum of float32 numbers, so below this it is rounding error.
_LEAST_REMAINDER = 1e-6

Row = dict[int, float]
"""The log-probabilities of some tokens at one position, always including the forced one."""


@dataclass(frozen=True)
class Teacher:
    """Feeds a fixed continuation to the model, and reads the distribution before each token."""

    client: Client
    top_tokens: int
    token_route: bool
    """Only that route scores chosen tokens, and lets a scoring request use the prefix caches."""

    @classmethod
    def best_for(cls, client: Client) -> "Teacher":
        prompt = client.encode("a b")
        for token_route in (True, False):
            for top_tokens in (TOP_TOKENS, _VLLM_MAX_LOGPROBS):
                teacher = cls(client, top_tokens, token_route)
                try:
                    teacher.force(prompt, prompt, {"budget": len(prompt) * 2, "window": 1})
                except Refusal as error:
                    refusal = error
                else:
                    return teacher
        raise CommandError(f"cannot measure on this server: {refusal}")

    def force(
        self,
        prompt: list[int],
        continuation: list[int],
        compression: Compression = False,
        like: list[Row] | None = None,
    ) -> list[Row]:
        """The likeliest tokens at each position, or if possible the same tokens as in `like`."""
        tokens = prompt + continuation
        if not self.token_route:
            choice = self.client.complete(
                tokens, compression, max_tokens=1, prompt_logprobs=self.top_tokens
            )
            return self._rows(choice, continuation)
        parameters: Json = {
            **GREEDY,
            "max_tokens": 1,
            "detokenize": False,
            "prompt_logprob_start": len(prompt) - 1,
            "skip_reading_prefix_cache": False,
            "extra_args": {FIELD: compression},
        }
        if like:
            parameters["prompt_logprob_token_ids"] = [list(row) for row in like]
        else:
            parameters["prompt_logprobs"] = self.top_tokens
        answer = self.client.post(
            _TOKEN_ROUTE, {"token_ids": tokens, "sampling_params": parameters}
        )
        return _chosen_rows(answer, like) if like else self._rows(answer, continuation)

    def _rows(self, answer: Json, continuation: list[int]) -> list[Row]:
        """An unlikely forced token displaces the last of the others, to stay within the limit."""
        rows = []
        listings = answer["prompt_logprobs"][-len(continuation) :]
        for forced, listing in zip(continuation, listings, strict=True):
            row = {int(token): entry["logprob"] for token, entry in listing.items()}
            if len(row) > self.top_tokens:
                del row[min(row.keys() - {forced}, key=row.__getitem__)]
            rows.append(row)
        return rows


def _chosen_rows(answer: Json, like: list[Row]) -> list[Row]:
    table = np.load(io.BytesIO(base64.b64decode(answer["prompt_token_id_logprobs"])))
    return [
        dict(zip(row, scores, strict=False))  # A short row was padded.
        for row, scores in zip(like, table.tolist(), strict=True)
    ]


def kl_divergence(full: list[Row], packed: list[Row]) -> float:
    """The mean over positions of KL(full ‖ packed), in nats."""
    return fmean(_coarse_kl(p, q) for p, q in zip(full, packed, strict=True))


def perplexity(rows: list[Row], continuation: list[int]) -> float:
    return math.exp(-fmean(row[token] for row, token in zip(rows, continuation, strict=True)))


def _coarse_kl(log_p: Row, log_q: Row) -> float:
    shared = sorted(log_p.keys() & log_q.keys())
    p, q = (_with_remainder([row[token] for token in shared]) for row in (log_p, log_q))
    return max(float(np.exp(p) @ (p - q)), 0.0)


def _with_remainder(logprobs: list[float]) -> np.ndarray:
    """Normalised again, or the rounding of a near-certain token would swamp a small divergence."""
    listed = np.maximum(logprobs, -1e4)
    buckets = np.append(listed, math.log(max(1 - np.exp(listed).sum(), _LEAST_REMAINDER)))
    return buckets - np.logaddexp.reduce(buckets)
