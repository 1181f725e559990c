"""The vocabulary of the generated tasks. No noun contains another, as scoring is by substring."""

from collections.abc import Iterator
from random import Random

NOUNS = """
    anchor apple badger balloon barrel basket beetle bicycle blanket bottle bridge bucket button
    cabbage camel candle carpet castle cherry chimney circus cloud compass copper cottage curtain
    desert diamond dolphin dragon eagle engine falcon feather forest garden guitar hammer harbor
    helmet island jacket kettle ladder lantern lemon lizard magnet marble meadow mirror monkey
    needle onion orchard otter pencil pepper piano pillow planet pocket rabbit ribbon river rocket
    saddle salmon shovel spider temple tiger tomato tower trumpet tunnel turtle valley violin wagon
    walnut whistle window wizard zebra
""".split()  # noqa: SIM905

ADJECTIVES = """
    amber ancient bitter brave bright calm clever crimson dusty eager fierce frozen gentle golden
    hollow humble lucky narrow polite proud purple quiet rapid rusty silent silver sleepy wooden
""".split()  # noqa: SIM905

FILLER = (
    "The morning was mild.",
    "A light wind came from the west.",
    "Nothing much happened in the village.",
    "People went about their work.",
    "Later it began to rain.",
    "The road stayed empty until dusk.",
)


def invented(random: Random, syllables: int = 3) -> Iterator[str]:
    """Distinct pronounceable words of one length, and longer ones when those run low."""
    seen: set[str] = set()
    consonants, vowels = "bdfgklmnprstvz", "aeiou"
    while len(seen) < (len(consonants) * len(vowels)) ** syllables // 2:
        word = "".join(random.choice(consonants) + random.choice(vowels) for _ in range(syllables))
        if word not in seen:
            seen.add(word)
            yield word
    yield from invented(random, syllables + 1)
