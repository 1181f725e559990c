"""How often a long answer under a small max_entries forgets its subject, or loops."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

from comparisons.common import connect, new_parser
from probkv_vllm.tools.client import Client, Compression

# Model-written: a trade, a name and an animal.
SUBJECTS = [
    ("lighthouse keeper", "Orla", "goat"),
    ("baker", "Ingrid", "parrot"),
    ("ferry pilot", "Noor", "otter"),
    ("clockmaker", "Petra", "crow"),
    ("beekeeper", "Amara", "donkey"),
    ("mapmaker", "Yuki", "ferret"),
    ("blacksmith", "Greta", "goose"),
    ("astronomer", "Selma", "tortoise"),
    ("weaver", "Imani", "fox"),
    ("miller", "Dagny", "badger"),
    ("librarian", "Rosalind", "owl"),
    ("fisher", "Tamsin", "seal"),
]
ANSWER_TOKENS = 260
CAPS = (64, 128, 192)


def story(client: Client, compression: Compression, subject: tuple[str, ...]) -> list[str]:
    request = "Write a long story about a {} named {} and her {}.".format(*subject)
    prompt = client.encode_chat([{"role": "user", "content": request}])
    sizes = {"max_tokens": ANSWER_TOKENS, "min_tokens": ANSWER_TOKENS}
    return client.complete(prompt, compression, **sizes)["text"].split()


def forgets(words: list[str], subject: tuple[str, ...]) -> bool:
    """Its second half lacks the name or the animal."""
    half = " ".join(words[len(words) // 2 :]).lower()
    return not all(word.lower() in half for word in subject[1:])


def loops(words: list[str]) -> bool:
    """Over a quarter of its runs of four words have come before."""
    runs = [tuple(words[at : at + 4]) for at in range(len(words) - 3)]
    return len(set(runs)) < 0.75 * len(runs)


def main() -> None:
    sides: dict[str, Compression] = {"full cache": False}
    for cap in CAPS:
        for preset in ("recent", "balanced"):
            sides[f"{preset} at {cap}"] = {"preset": preset, "max_entries": cap}
        sides[f"uniform at {cap}"] = {
            "proposal": "uniform",
            "keep_prompt": True,
            "max_entries": cap,
        }
    args = new_parser(__doc__).parse_args()
    with connect(args, "bfloat16", 512, len(SUBJECTS)) as client:
        for name, compression in sides.items():
            with ThreadPoolExecutor(len(SUBJECTS)) as pool:
                stories = list(pool.map(partial(story, client, compression), SUBJECTS))
            forgotten, looping = sum(map(forgets, stories, SUBJECTS)), sum(map(loops, stories))
            print(f"{name}: of {len(stories)}, {forgotten} forget and {looping} loop", flush=True)


if __name__ == "__main__":
    main()
