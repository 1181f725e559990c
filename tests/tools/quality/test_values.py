import csv
import json
import re
from itertools import islice

import pytest

from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.quality.scoring import exact
from probkv_vllm.tools.quality.tasks import VALUES, parse_tasks


class Characters:
    def encode(self, text, special_tokens=False):
        return list(text.encode())


def texts(spec, count=1, seed=100):
    (task,) = parse_tasks([spec]).values()
    return [sample.items for sample in islice(task.samples(Characters(), seed), count)]


def whole(question):
    return "\n".join([*(message["content"] for message in question.history), question.context])


@pytest.mark.parametrize(
    ("answer", "expected", "score"),
    [
        (" $3,450.", "$3,450", 1),
        ("about 3450.00 dollars", "$3,450", 1),
        (" $5,450", "$3,450", 0),
        (" $3,450,000", "$3,450", 0),
        (" $3,450.75", "$3,450", 0),
        (" $5,450, or $3,450", "$3,450", 0),
        ("3450,KX4821,paid", "3450", 1),
        ("34501", "3450", 0),
        ("345", "3450", 0),
        ("", "3450", 0),
        (' "KX4821".', "KX4821", 1),
        ("KY4821", "KX4821", 0),
        ("KX4821-2", "KX4821", 0),
        (" 9/19/80.", "9/19/80", 1),
        (" 9/19/81", "9/19/80", 0),
        (" a man called Rezude.", "Rezude", 1),
        (" Rezuden", "Rezude", 0),
        (" Lisebo and Rezude", "Rezude", 0),
    ],
)
def test_only_the_first_value_counts_and_only_whole(answer, expected, score):
    assert exact(answer, [expected]) == score


@pytest.mark.parametrize(("length", "count"), [(3000, 40), (12000, 8)])
@pytest.mark.parametrize("kind", VALUES)
def test_each_answer_follows_its_opening_once_in_a_text_of_the_length(kind, length, count):
    (questions,) = texts(f"{kind},length={length},questions={count}")
    (text,) = set(map(whole, questions))
    assert length - 200 < len(text) <= length
    assert len({question.text for question in questions}) == count
    for question in questions:
        _, answer = text.split(question.answer_prefix)
        for stop in question.stop:
            answer = answer.partition(stop)[0]
        assert exact(answer, question.expected) == 1
        assert question.expected[0] not in question.text + question.answer_prefix


@pytest.mark.parametrize("kind", ["csv", "json", "narrative"])
def test_facts_are_spread_over_the_text(kind):
    (questions,) = texts(f"{kind},length=12000,questions=10")
    depths = [each.context.index(each.answer_prefix) / 12000 for each in questions]
    assert depths == pytest.approx([0.05 + n / 10 for n in range(10)], abs=0.08)


def test_a_chat_s_details_are_all_in_its_first_turn():
    (questions,) = texts("chat,length=6000")
    first, *later = history = questions[0].history
    assert [message["role"] for message in history] == ["user", "assistant"] * (len(history) // 2)
    assert all(question.expected[0] in first["content"] for question in questions)
    rest = " ".join(message["content"] for message in later)
    assert len(rest) > 5000
    assert not re.search(r"[\d{]", rest)


def test_a_story_hardly_repeats_a_sentence():
    sentences = re.split(r"\.\s+", texts("narrative,length=12000")[0][0].context)
    assert len(set(sentences)) > 0.9 * len(sentences)


def test_the_table_and_the_array_are_well_formed():
    table, array = (texts(kind)[0][0].context.split("\n\n")[1] for kind in ("csv", "json"))
    assert {len(row) for row in csv.reader(table.splitlines())} == {4}
    assert all("status" in record for record in json.loads(array))


@pytest.mark.parametrize("kind", VALUES)
def test_only_the_seed_chooses_the_texts(kind):
    first, second = texts(kind, 2)
    assert [first] == texts(kind) != texts(kind, seed=101)
    assert first != second


@pytest.mark.parametrize("length", [900, 5000])
@pytest.mark.parametrize("kind", VALUES)
def test_too_many_questions_are_refused_with_the_most_that_fit(kind, length):
    with pytest.raises(CommandError, match=r"at most \d+ questions") as refusal:
        texts(f"{kind},length={length},questions=1000000")
    most = int(re.search(r"\d+", str(refusal.value))[0])
    assert len(texts(f"{kind},length={length},questions={most}")[0]) == most
    with pytest.raises(CommandError, match=f"at most {most} "):
        texts(f"{kind},length={length},questions={most + 1}")
