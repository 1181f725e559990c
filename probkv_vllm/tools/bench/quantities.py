"""Every figure that a workload may give: its name in the JSON, and how it is shown.

- End-to-end throughput: output tokens, from the first request to the last token.
- Decode throughput: see `Timeline.decode_tokens_per_second`.
- Time to first token: the median at the client, with the wait in the server's queue.
- Time per token: the median of each request's mean after its first token.
- Longest pause: the median of each request's longest wait between two tokens.
- Prompt tokens a second: the prompt's length, cached or not, over its time to first token.
- Running at once, and cache use: vLLM's gauges, read every half second, so a brief peak can be
  missed. Means are over time. Blocks that are cached but idle do not count.
- Prompt tokens from a cache: vLLM's counter, which covers ordinary and packed hits.
- Prefill spent sampling and packing: `probkv:eviction_seconds` over the prefill times, so without
  scoring, which is inside attention. In `throughput` those times are vLLM's, in which a step counts
  once for each request that it prefills.
- Prefill: the median time to first token, without a side's first request. Its multiple of plain's
  is the whole cost of scoring, sampling and packing.
- First request ÷ second: shows a compile pause only on a server that has just started. Plain goes
  first, and so takes any pause that its server's sides share.
- Packed copies: the most blocks held, less the tails and any start that stays whole, over one
  copy's blocks. Tails are counted from the tokens received by then, so each may be a block out.
- Achieved ratio, and memory ratio: the means of the reports' `ratio` and `memory_ratio`. Both are
  of the tokens that the evictions covered, and only the latter sees what `bits` saves.
"""

from typing import NamedTuple


class Quantity(NamedTuple):
    label: str
    style: str
    compared: bool = False
    """Also shown as a multiple of the baseline's."""
    plotted: bool = True


_SPEED, _SECONDS = ",.1f", ".3f"

QUANTITIES = {
    "output_tokens_per_second": Quantity("end-to-end output tokens/s", _SPEED, compared=True),
    "decode_tokens_per_second": Quantity("decode tokens/s", _SPEED, compared=True),
    "prefill_seconds": Quantity("prefill, s", _SECONDS, compared=True),
    "first_token_seconds": Quantity("time to first token, s", _SECONDS),
    "last_turn_seconds": Quantity("last turn: time to first token, s", _SECONDS, compared=True),
    "miss_seconds": Quantity("miss: time to first token, s", _SECONDS, compared=True),
    "hit_seconds": Quantity("hit: time to first token, s", _SECONDS, compared=True),
    "hit_over_miss": Quantity("hit ÷ miss", ".3f", plotted=False),
    "prompt_tokens_per_second": Quantity("prompt tokens/s", _SPEED, plotted=False),
    "token_seconds": Quantity("time per token, s", ".4f"),
    "longest_pause_seconds": Quantity("longest pause, s", _SECONDS, plotted=False),
    "cached_share": Quantity("prompt tokens from a cache", ".1%"),
    "peak_running": Quantity("running at once, peak", ".0f"),
    "mean_running": Quantity("running at once, mean", ".1f", plotted=False),
    "peak_usage": Quantity("cache use, peak", ".0%", plotted=False),
    "mean_usage": Quantity("cache use, mean", ".0%"),
    "peak_blocks": Quantity("blocks held", ".0f", compared=True),
    "tail_blocks": Quantity("of those, in tails", ".0f", plotted=False),
    "packed_copies": Quantity("the rest, in packed copies", ".2f", plotted=False),
    "preemptions": Quantity("preemptions", ".0f", plotted=False),
    "eviction_share": Quantity("prefill spent sampling and packing", ".1%", plotted=False),
    "first_request_seconds": Quantity("first request, s", _SECONDS, plotted=False),
    "second_request_seconds": Quantity("second request, s", _SECONDS, plotted=False),
    "first_over_second": Quantity("first request ÷ second", ".2f"),
    "achieved_ratio": Quantity("achieved ratio", ".3f", plotted=False),
    "memory_ratio": Quantity("memory ratio", ".3f", plotted=False),
}
