"""A page that shades a prompt's text by how often each token was kept."""

from collections.abc import Callable, Mapping, Sequence
from html import escape
from statistics import fmean
from typing import NamedTuple

# How many earlier tokens a decoder sees, which decides such things as a leading space.
_CONTEXT = 4

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<title>{title}</title>
<style>
body {{ font: 16px/1.6 system-ui, sans-serif; color: #111; background: #fff; max-width: 56rem;
       margin: 2rem auto; padding: 0 1rem }}
.text {{ white-space: pre-wrap; overflow-wrap: anywhere }}
span {{ background: rgb(255 140 0 / var(--kept)) }}
</style>
<h1>{title}</h1>
<p>The share of all KV heads that kept each token: {legend}.
Point at a token for its position and its share.</p>
{sections}
</html>
"""


class Piece(NamedTuple):
    """The fewest tokens that make whole characters."""

    text: str
    positions: range


def pieces(tokens: Sequence[int], decode: Callable[[Sequence[int]], str]) -> list[Piece]:
    """A character of several bytes may span tokens, none of which decodes alone."""
    found: list[Piece] = []
    start, anchor, before = 0, 0, ""
    for end in range(1, len(tokens) + 1):
        text = decode(tokens[anchor:end])
        if text.endswith("\ufffd") and end < len(tokens):
            continue
        found.append(Piece(text[len(before) :], range(start, end)))
        start, before = end, text
        if end - anchor > 8 * _CONTEXT:
            anchor = found[max(len(found) - _CONTEXT, 0)].positions.start
            before = decode(tokens[anchor:end])
    return found


def page(title: str, text: Sequence[Piece], kept: Mapping[str, Sequence[float]]) -> str:
    """`kept` holds, for each method, the share of heads that kept each position."""
    legend = " ".join(f'<span style="--kept:{x}">{x:.0%}</span>' for x in (0, 0.25, 0.5, 0.75, 1))
    sections = (
        f'<h2>{escape(name)}</h2>\n<div class="text" dir="auto">'
        f"{''.join(_span(piece, shares) for piece in text)}</div>"
        for name, shares in kept.items()
    )
    return _PAGE.format(title=escape(title), legend=legend, sections="\n".join(sections))


def _span(piece: Piece, shares: Sequence[float]) -> str:
    share = fmean(shares[position] for position in piece.positions)
    hint = f"token {piece.positions.start}: {share:.0%}"
    return f'<span style="--kept:{share:.2f}" title="{hint}">{escape(piece.text)}</span>'
