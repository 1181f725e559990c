"""How often a fact in a prompt's last sentence comes back, at each length around a border."""

from collections import Counter
from pathlib import Path
from random import Random

from comparisons.common import connect, new_parser
from probkv_vllm.tools.client import Client, Compression
from probkv_vllm.tools.quality.tasks.prose import Perplexity

LENGTHS = range(980, 1201, 16)
REQUEST = "\n\nMy ticket number is {}. Please confirm it in your reply, and be brief."
# Left to itself, a small model often talks about the prose instead, with any cache.
ANSWER, ANSWER_TOKENS = "Your ticket number:", 8


def prompt_of(client: Client, prose: list[int], ticket: int, length: int) -> list[int]:
    """A chat of exactly that many tokens, with the prose before the request."""
    chat = client.encode_chat([{"role": "user", "content": REQUEST.format(ticket)}])
    chat += client.encode(ANSWER)
    empty = client.encode_chat([{"role": "user", "content": ""}])
    start = next(at for at, pair in enumerate(zip(chat, empty, strict=False)) if len({*pair}) > 1)
    return chat[:start] + prose[: length - len(chat)] + chat[start:]


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("text", type=Path, help="plain text, or articles in SQuAD's format")
    parser.add_argument("--skip", type=int, default=0, help="articles to leave out")
    parser.add_argument("--documents", type=int, help="articles to use after those")
    parser.add_argument("--samples", type=int, default=3, help="texts, each cut to every length")
    parser.add_argument("--points", nargs="*", type=int, default=[-1], help="other evict_at")
    args = parser.parse_args()
    sides: dict[str, Compression] = {"plain": False, "0.75": {"ratio": 0.75}}
    sides |= {f"0.75 up to {at}": {"ratio": 0.75, "evict_at": at} for at in args.points}
    text, random = (
        Perplexity(path=args.text, skip=args.skip, documents=args.documents).text,
        Random(0),
    )
    totals: Counter[str] = Counter()
    with connect(args, "float32", LENGTHS.stop + ANSWER_TOKENS, 6) as client:
        for _ in range(args.samples):
            prose = client.encode(text[random.randrange(len(text) - 8000) :][:8000])
            missed: dict[str, list[int]] = {name: [] for name in sides}
            for length in LENGTHS:
                ticket = random.randrange(10**5, 10**6)
                prompt = prompt_of(client, prose, ticket, length)
                for name, compression in sides.items():
                    if str(ticket) in client.generate(prompt, compression, ANSWER_TOKENS).text:
                        totals[name] += 1
                    else:
                        missed[name].append(length)
            print(f"Missed at these lengths: {missed}", flush=True)
    print(f"Found, of {args.samples * len(LENGTHS)}: {dict(totals)}")


if __name__ == "__main__":
    main()
