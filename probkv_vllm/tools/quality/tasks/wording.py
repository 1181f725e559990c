"""The sentences of the generated chats and narratives. None has a digit, so none gives a value."""

import re
from collections.abc import Iterator, Sequence
from random import Random


def _listed(text: str) -> list[str]:
    return [" ".join(item.split()) for item in text.split(",")]


SUPPLIERS = _listed("""
    florist, caterer, band, photographer, baker, printer, electrician, plumber, carpenter, tailor,
    brewery, hotel, museum, library, choir, magician, juggler, translator, lawyer, accountant,
    insurer, courier, ferry, shuttle, marquee, generator, stage, projector, piano, fireworks,
    cleaner, nurse, locksmith, painter, gardener, butcher, dairy, vineyard, newspaper, radio,
    designer, architect, school, theatre, stable, laundry, warehouse, garage, potter, jeweller
""")
HEIRLOOMS = _listed("""
    clock, telescope, saddle, violin, lantern, compass, mirror, kettle, sword, trunk, bell, loom,
    anvil, plough, carriage, canoe, harp, globe, rifle, tapestry, cradle, stove, barometer, drum,
    necklace, helmet, statue, vase, carpet, desk, flute, anchor, bicycle, typewriter, camera,
    wardrobe, medal, crown, shield, goblet, quilt, sledge, trumpet, atlas, easel, ladder, teapot,
    portrait, bracelet, organ
""")

STORY = (
    "{who} reached {place} {when}, {manner}.",
    "{when}, {weather}, and {who} {did}.",
    "Nobody in {place} could remember a year when so much had been said about {matter}.",
    '"We should have left {when}," said {who}, {manner}.',
    "{who} had never trusted {who}, least of all where {matter} was concerned.",
    "From {place} came {sound}, and then nothing for a long while.",
    "It was {who} who first spoke of {matter}, though the others pretended not to hear.",
    "Because {weather}, they kept to {place} and argued over {matter}.",
    '"Did you hear that?" asked {who}. It was only {sound}.',
    "{who} {did}, thinking all the while of {matter}.",
    "The path to {place} was longer than it looked, and {weather}.",
    "Years later {who} would say that it all began with {matter}.",
    "A letter arrived {when}; {who} read it twice and {did}.",
    "If {who} was afraid, it did not show.",
    "They ate what little there was, and afterwards {who} {did}.",
    "{sound} woke {who} {when}.",
    "There was a rumour that {who} had been seen near {place}, {manner}.",
    '"You know nothing about {matter}," {who} answered, and {did}.',
    "By the time {who} found the door of {place}, {weather}.",
    "For a week the talk was of {matter}, until even {who} grew tired of it.",
    "{manner}, {who} followed {who} as far as {place}.",
    "What troubled {who} was less {matter} than the silence that surrounded it.",
    "Someone had left a candle burning in {place}.",
    "{who} waited until {sound} had died away, then {did}.",
)
REQUESTS = (
    "Could you help me think through {topic}?",
    "I keep worrying about {topic}, mostly because {risk}.",
    "Last year {people} complained about {topic}.",
    "A friend told me to {step}, but I am not convinced.",
    "What would you do {time} if {risk}?",
    "We have not settled {topic} yet, and {people} keep asking.",
    "My own instinct is to {step} {time}.",
    "It matters to me that {people} feel looked after.",
    "Is it too late to {step}?",
    "The committee is split over {topic}.",
)
ADVICE = (
    "For {topic}, I would {step} {time}.",
    "Bear in mind that {risk}, so it pays to {step}.",
    "{people} usually care more about {topic} than organisers expect.",
    "One simple option is to {step}, which {benefit}.",
    "If you can, {step} before you turn to {topic}.",
    "Ask {people} what they think of {topic}; that {benefit}.",
    "A common mistake is to leave {topic} until {risk}.",
    "You need not solve {topic} at once.",
    "{time}, {step}, and then let {people} know.",
    "Should it turn out that {risk}, stay calm and {step}.",
    "Many small festivals {step}, because it {benefit}.",
    "I would treat {topic} separately from {topic}.",
    "It {benefit} when {people} hear about {topic} {time}.",
    "There is no perfect answer here, though it rarely hurts to {step}.",
)

_PHRASES = {
    "who": _listed("""
        the widow, the ferryman, her brother, the old captain, the schoolmaster, a young shepherd,
        the innkeeper, the doctor, the miller's daughter, the stranger, his aunt, the magistrate,
        a travelling actor, the priest, the youngest cousin, the mapmaker
    """),
    "place": _listed("""
        the harbour, the upper orchard, the ruined chapel, the market square, the salt marsh,
        the attic, the mill, the north pasture, the customs house, the quarry, the kitchen,
        the lighthouse, the birch wood, the cellar
    """),
    "when": _listed("""
        before dawn, late that evening, on the third day, at low tide, soon after the harvest,
        towards noon, in the dead of night, the following spring, just after supper, at dusk
    """),
    "manner": _listed("""
        soaked to the skin, in no hurry at all, out of breath, humming an old tune, pale with anger,
        leaning on a stick, trying not to laugh, wrapped in a borrowed coat, half asleep,
        looking over one shoulder
    """),
    "weather": _listed("""
        the rain had turned to sleet, a fog lay over the fields, the wind was rising,
        the heat had become unbearable, snow was falling, the river stood high,
        the light was failing, thunder rolled along the hills, the frost had not lifted
    """),
    "did": _listed("""
        bolted the shutters, went out to feed the horses, sat down by the fire, began to pack,
        counted the sacks again, wrote a few lines home, walked the length of the wall,
        mended a torn net, poured the last of the cider, stared at the ceiling, swept the steps,
        turned back without a word
    """),
    "matter": _listed("""
        the inheritance, the missing boat, the broken engagement, the new road, her father's debts,
        the failed crop, the quarrel at the fair, the empty house, the coming election,
        the fire at the tannery, the boundary stone, the winter stores
    """),
    "sound": _listed("""
        the barking of a dog, a cry of gulls, the creak of a gate, a burst of singing,
        the rattle of a cart, a slow knocking, the splash of oars, a child's cough
    """),
    "topic": _listed("""
        the seating, the parking, the opening speech, the children's corner, the evening programme,
        the signs, the queues, the rubbish, wheelchair access, the lighting, the menu, publicity,
        the noise, ticket sales, the raffle, the closing parade
    """),
    "people": _listed("""
        the volunteers, the neighbours, older guests, the sponsors, families, the performers,
        the stallholders, visitors from abroad, the stewards, local teenagers
    """),
    "step": _listed("""
        walk the whole site, write a short checklist, put one person in charge, hold a rehearsal,
        draw a simple map, send a reminder, keep a spare room free, borrow extra chairs,
        open a second entrance, shorten the schedule, agree on a fallback, run a quick survey,
        split the work into shifts, set some money aside
    """),
    "risk": _listed("""
        the weather turns, more people come than planned, deliveries run late, the power fails,
        tempers get short, the field is muddy, helpers drop out, the budget runs thin,
        the road is closed
    """),
    "time": _listed("""
        a month ahead, on the morning itself, the night before, early in the week, over lunch,
        at the next meeting, once the gates open, as soon as possible
    """),
    "benefit": _listed("""
        saves a lot of confusion, costs almost nothing, builds goodwill, keeps things moving,
        takes the pressure off, prevents surprises, makes the day feel calmer
    """),
}


def composed(patterns: Sequence[str], random: Random) -> Iterator[str]:
    """Sentences without end. Every pattern has its turn before any comes again."""

    def filled(pattern: str) -> str:
        unused = {slot: random.sample(phrases, 2) for slot, phrases in _PHRASES.items()}
        return re.sub(r"{(\w+)}", lambda slot: unused[slot[1]].pop(), pattern)

    while True:
        for sentence in map(filled, random.sample(patterns, len(patterns))):
            yield sentence[0].upper() + sentence[1:]
