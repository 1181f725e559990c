import json
import re
from collections import Counter
from itertools import islice, permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from probkv_vllm.cli import main
from probkv_vllm.tools.client import Client, Refusal
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.quality.scoring import GRADERS, recall, token_f1
from probkv_vllm.tools.quality.tasks import RULER, parse_tasks
from probkv_vllm.tools.quality.tasks.filler import sentences
from probkv_vllm.tools.vocabulary import NOUNS


class Words:
    def encode(self, text, special_tokens=False):
        return [0] * special_tokens + [len(word) for word in text.split()]


class Limited(Words):
    """Refuses a long text, as a server does."""

    def __init__(self, limit):
        self.limit, self.sent = limit, 0

    def encode(self, text, special_tokens=False):
        self.sent += len(text)
        if len(tokens := super().encode(text, special_tokens)) > self.limit:
            raise Refusal("too long")
        return tokens


def samples(spec, count=100, seed=0, tokenizer=None):
    (task,) = parse_tasks([spec]).values()
    return list(islice(task.samples(tokenizer or Words(), seed), count))


def saved(tmp_path, *records):
    path = tmp_path / "data.jsonl"
    path.write_text("\n".join(map(json.dumps, records)))
    return path


def squad(*articles):
    def paragraph(text):
        qas = [{"question": f"{text} {n}?", "answers": [{"text": text}]} for n in range(2)]
        return {"context": text, "qas": [*qas, {"question": "Unanswerable?", "answers": []}]}

    return {"data": [{"paragraphs": list(map(paragraph, article))} for article in articles]}


@pytest.mark.parametrize("length", [120, 3000])
@pytest.mark.parametrize("kind", RULER)
def test_generated_contexts_fill_their_length_and_alone_hold_the_answer(kind, length):
    (question,) = samples(f"{kind},length={length}", 1)[0].items
    assert length - 10 <= len(question.context.split()) <= length
    assert recall(question.context, question.expected) == 1
    assert recall(question.text + question.answer_prefix, question.expected) == 0


@pytest.mark.parametrize("kind", ["common_words", "frequent_words"])
@pytest.mark.parametrize("length", [50, 2000])
def test_the_expected_words_are_strictly_the_commonest(kind, length):
    for sample in samples(f"{kind},length={length}", 3):
        (question,) = sample.items
        counts = Counter(question.context.split("\n\n")[1].split(", "))
        assert min(counts.pop(word) for word in question.expected) > max(counts.values())


def test_the_expected_code_is_the_asked_name_s():
    (question,) = samples("multikey,length=100", 1)[0].items
    assert f"{question.answer_prefix} {question.expected[0]}." in question.context
    assert len(set(re.findall(r"\d{7}", question.context))) == 4


def test_variables_are_assigned_before_they_are_used():
    (question,) = samples("variables,length=200", 1)[0].items
    names, sources = zip(*re.findall(r"Let (\w+) = (\w+)", question.context), strict=True)
    assert list(names) == question.expected
    assert sources[1:] == names[:-1]
    assert sources[0] in question.text


def test_no_noun_is_found_inside_another():
    assert not [pair for pair in permutations(NOUNS, 2) if pair[0] in pair[1]]


def test_only_the_seed_chooses_the_samples():
    spec = "needle,length=60"
    assert samples(spec, 2) == samples(spec, 3)[:2] != samples(spec, 2, seed=1)


def test_squad_asks_each_question_once_with_its_whole_article(tmp_path):
    path = saved(tmp_path, squad(["red", "green"], ["blue", "grey"], ["long " * 50]))
    drawn = samples(f"squad:{path},length=30,questions=3")
    assert [len(sample.items) for sample in drawn] == [3, 3, 1, 1]
    assert {sample.document for sample in drawn[:2]} == {0, 1}
    questions = [question for sample in drawn for question in sample.items]
    assert len({question.text for question in questions}) == 8
    assert all(re.search("red\n\ngreen|blue\n\ngrey", each.context) for each in questions)


def test_flat_squad_rows_are_joined_by_title(tmp_path):
    rows = [
        {"title": "T", "context": text, "question": "Q?", "answers": {"text": [1066]}}
        for text in ("red", "red", "green")
    ]
    (sample,) = samples(f"squad:{saved(tmp_path, *rows)},questions=9")
    assert len(sample.items) == 3
    assert sample.items[0].context.endswith("it.\n\nred\n\ngreen\n\n")
    assert sample.items[0].expected == ["1066"]


def test_longbench_reads_questions_and_refuses_sets_that_f1_does_not_suit(tmp_path):
    record = {"context": "Text.", "input": "Who?", "answers": ["Ada"], "dataset": "qasper_e"}
    (question,) = samples(f"longbench:{saved(tmp_path, record)}")[0].items
    assert "Text." in question.context
    assert "Who?" in question.text
    assert question.expected == ["Ada"]
    path = saved(tmp_path, record, record | {"dataset": "gov_report"})
    with pytest.raises(CommandError, match=r"line 2: .* from gov_report"):
        samples(f"longbench:{path}")


def test_prompts_come_in_several_shapes(tmp_path):
    def chat(*roles):
        return {"messages": [{"role": role, "content": f"{role}{len(roles)}"} for role in roles]}

    shapes = ["bare", {"prompt": "whole"}, {"context": "c", "question": "q"}]
    shapes += [chat("system", "user"), {"body": chat("user", "assistant", "user", "assistant")}]
    drawn = sorted(samples(f"prompts:{saved(tmp_path, *shapes)}"), key=lambda each: each.document)
    assert [(q.context, q.text, len(q.history)) for each in drawn for q in each.items] == [
        ("bare", "", 0),
        ("whole", "", 0),
        ("c\n\n", "q", 0),
        ("user2", "", 1),
        ("", "user4", 2),
    ]


def test_perplexity_cuts_disjoint_stretches_that_each_open_like_a_text(tmp_path):
    (tmp_path / "book.txt").write_text(" ".join("x" * size for size in range(1, 12)))
    drawn = samples(f"perplexity:{tmp_path}/book.txt,length=6")
    assert sorted((each.items[0].prompt, each.items[0].continuation) for each in drawn) == [
        ([0, 1, 2], [3, 4, 5]),
        ([0, 6, 7], [8, 9, 10]),
    ]


def test_spellings_of_one_task_share_a_name():
    assert list(parse_tasks(["Common-Words,length=2048", "common_words"])) == ["common_words"]
    assert list(parse_tasks(["ruler,length=99"])) == [f"{kind},length=99" for kind in RULER]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("nedle", "Did you mean needle"),
        ("squad", "needs a file"),
        ("needle,size=3", "takes answer_tokens, length"),
        ("needle,length=4k", "must be an integer"),
        ("needle,length=3", "too short"),
        ("needle,multikey", "Separate list items with spaces"),
    ],
)
def test_a_wrong_task_is_explained(spec, message):
    with pytest.raises(CommandError, match=message):
        samples(spec)


def test_scores():
    assert recall("ABCD and 12", ["abcd", "123", "12", "x"]) == 0.5
    assert token_f1("The Denver Broncos!", ["Panthers", "denver broncos"]) == 1
    assert token_f1("red red fox", ["a red dog"]) == pytest.approx(0.4)
    assert token_f1("", ["the"]) == 0


@pytest.mark.parametrize(
    ("answer", "expected", "f1"),
    [
        ("在北京市", "北京", 2 / 3),
        ("दिल्ली।", "दिल्ली", 1),
        ("القاهرة،", "القاهرة", 1),
        ("1949年", "1949", 2 / 3),
        ("ที่กรุงเทพ", "กรุงเทพ", 14 / 17),
        ("«Cafe\u0301»", "café", 1),
        ("$5", "5", 1),
    ],
)
def test_f1_knows_other_scripts(answer, expected, f1):
    assert token_f1(answer, [expected]) == pytest.approx(f1)


@pytest.mark.parametrize(
    ("dataset", "tokens", "stop"),
    [
        ("qasper", 128, []),
        ("narrativeqa", 128, []),
        ("multifieldqa_en_e", 64, []),
        ("hotpotqa", 32, []),
        ("triviaqa", 32, ["\n"]),
    ],
)
def test_longbench_has_its_own_answer_lengths(tmp_path, dataset, tokens, stop):
    record = {"context": "Text.", "input": "Who?", "answers": ["Ada"], "dataset": dataset}
    (question,) = samples(f"longbench:{saved(tmp_path, record)}")[0].items
    assert (question.answer_tokens, list(question.stop)) == (tokens, stop)


@pytest.mark.parametrize(
    ("context", "asked", "tokens", "score"),
    [
        ("What is this? Hay. ", "What is the code for owl? The code for owl is", 128, 0.5),
        ("Hay.\n", "Question: What are the 10 most common words?", 120, 0.5),
        ("Use the given documents.\n", "Question: What is it?<|eot_id|>\n\n", 32, 1),
    ],
)
def test_ruler_s_files_are_scored_as_ruler_does(tmp_path, context, asked, tokens, score):
    record = {"index": 0, "input": context + asked, "outputs": ["4417", "9"], "length": 900}
    (question,) = samples(f"ruler:{saved(tmp_path, record)}")[0].items
    assert (question.context, question.text, question.answer_tokens) == (context, asked, tokens)
    assert GRADERS[question.metric]("It is 4417.", question.expected) == score


def test_ruler_s_tasks_are_told_apart_by_their_folders(tmp_path):
    for task in ("vt", "cwe"):
        (tmp_path / task).mkdir()
        (tmp_path / task / "validation.jsonl").write_text('{"input": "Hay.", "outputs": ["1"]}')
    tasks = parse_tasks([f"ruler:{tmp_path}/{task}/validation.jsonl" for task in ("vt", "cwe")])
    assert list(tasks) == ["ruler:vt/validation.jsonl", "ruler:cwe/validation.jsonl"]


@pytest.mark.parametrize("kind", ["squad", "longbench", "prompts"])
def test_l_eval_and_hotpotqa_ask_questions_about_one_context(tmp_path, kind):
    l_eval = {"input": "A report.", "instructions": ["Who?", "When?"], "outputs": ["Ada", "May"]}
    hotpot = {"question": "Which?", "answer": "Arn", "context": [["Title", ["One.", " Two."]]]}
    drawn = samples(f"{kind}:{saved(tmp_path, l_eval, hotpot)},questions=2")
    first, second = (each.items for each in sorted(drawn, key=lambda each: each.document))
    assert [q.context.endswith("A report.\n\n") for q in first] == [True, True]
    assert [q.context.endswith("Title\nOne. Two.\n\n") for q in second] == [True]
    answers = {re.search(r"Wh\w+", q.text)[0]: list(q.expected) for q in (*first, *second)}
    labels = {"Who": ["Ada"], "When": ["May"], "Which": ["Arn"]}
    assert answers == ({name: [] for name in labels} if kind == "prompts" else labels)


def test_perplexity_reads_pages_of_text(tmp_path):
    path = saved(tmp_path, {"text": "a bb ccc", "url": "https://example.org"}, {"text": "dddd e"})
    (passage,) = samples(f"perplexity:{path},length=6")[0].items
    assert passage.prompt + passage.continuation == [0, 1, 2, 3, 4, 1]


def test_prompts_holds_only_a_sample_of_a_large_file(tmp_path, monkeypatch):
    monkeypatch.setattr("probkv_vllm.tools.quality.tasks.files._HELD_BYTES", 1000)
    (task,) = parse_tasks([f"prompts:{saved(tmp_path, *map(str, range(3000)))}"]).values()
    assert len(task.by_document) == 2000
    assert "a sample of 2,000" in task.notes[-1]


def numbered(start, count):
    return " ".join(f"Sentence {number} ends." for number in range(start, start + count))


def sentence_numbers(text):
    return [int(number) for number in re.findall(r"Sentence (\d+) ends\.", text)]


@pytest.mark.parametrize("length", [60, 700])
def test_facts_are_planted_in_unbroken_prose_and_each_is_asked_once(tmp_path, length):
    path = saved(tmp_path, squad(*([numbered(100 * n, 100)] for n in range(8))))
    drawn = samples(f"facts:{path},length={length},questions=3")
    assert len(drawn) == 2400 // length
    seen = Counter()
    for sample in drawn:
        (context,) = {question.context for question in sample.items}
        assert length - 3 < len(context.split()) <= length
        codes = [question.expected[0] for question in sample.items]
        assert sorted(re.findall(r"\b\d{6}\b", context)) == sorted(set(codes))
        assert len(codes) == 3
        for question, code in zip(sample.items, codes, strict=True):
            assert f"{question.answer_prefix} {code}." in context
        numbers = sentence_numbers(context)
        assert numbers == list(range(numbers[0], numbers[-1] + 1))
        seen.update(numbers)
    assert set(seen.values()) == {1}


def test_the_seed_chooses_the_facts(tmp_path):
    (tmp_path / "book.txt").write_text(numbered(0, 200))
    spec = f"facts:{tmp_path}/book.txt,length=100"
    assert samples(spec, 2) == samples(spec, 3)[:2] != samples(spec, 2, seed=1)


@given(st.text(alphabet="a .\n。", max_size=60), st.integers(1, 500))
def test_sentences_are_short_and_join_to_give_the_text(text, repeats):
    pieces = sentences("x" * repeats + text)
    assert "".join(pieces) == "x" * repeats + text
    assert max(map(len, pieces)) <= 401 + len(text)


@pytest.mark.parametrize(
    "task", ["squad:{},fill=100", "facts:{},length=60", "facts:{}.txt,length=60"]
)
def test_skip_and_documents_split_a_file_into_sets_that_share_no_text(tmp_path, task):
    documents = [numbered(20 * n, 20) for n in range(6)]
    path = saved(tmp_path, squad(*([each] for each in documents)))
    (tmp_path / f"{path.name}.txt").write_text("\n\n\n".join(documents))

    def articles(settings):
        drawn = samples(f"{task.format(path)},{settings}")
        return {n // 20 for each in drawn for n in sentence_numbers(each.items[0].context)}

    assert articles("skip=0,documents=2") == {0, 1}
    assert articles("skip=2,documents=2") == {2, 3}
    assert articles("skip=4") == {4, 5}
    with pytest.raises(CommandError, match=r"skip=6 leaves nothing .* has 6 documents"):
        articles("skip=6")


def test_fill_sets_a_whole_article_among_the_others(tmp_path):
    articles = [numbered(0, 50), *(numbered(100 * n, 10) for n in range(1, 6))]
    path = saved(tmp_path, squad(*([each] for each in articles)))
    drawn = samples(f"squad:{path},fill=120,questions=2")
    contexts = {sample.document: sample.items[1].context for sample in drawn}
    assert all(articles[document] in context for document, context in contexts.items())
    assert sentence_numbers(contexts.pop(0)) == list(range(50))
    assert all(117 < len(context.split()) <= 120 for context in contexts.values())
    assert len({context.index(articles[n]) for n, context in contexts.items()}) > 1
    with pytest.raises(CommandError, match="fewer tokens than fill=400"):
        samples(f"squad:{path},fill=400")


def test_perplexity_can_score_only_the_end_of_a_stretch(tmp_path):
    (tmp_path / "book.txt").write_text("a bb ccc dddd eeeee")
    (passage,) = samples(f"perplexity:{tmp_path}/book.txt,length=6,scored=1")[0].items
    assert (passage.prompt, passage.continuation) == ([0, 1, 2, 3, 4], [5])
    with pytest.raises(CommandError, match="length from 7; got 6"):
        samples(f"perplexity:{tmp_path}/book.txt,length=6,scored=5")


@pytest.mark.parametrize("kind", ["perplexity", "facts"])
def test_a_corpus_that_the_server_takes_whole_is_not_cut_into_parts(tmp_path, kind):
    (tmp_path / "book.txt").write_text(numbered(0, 1000))
    drawn = samples(f"{kind}:{tmp_path}/book.txt,length=61", tokenizer=Limited(3000))
    assert sorted(sample.document for sample in drawn) == list(range(len(drawn)))
    assert len(drawn) == {"perplexity": 50, "facts": 49}[kind]


@pytest.mark.parametrize("limit", [150, 2999])
def test_a_longer_corpus_is_sampled_all_over_and_nowhere_twice(tmp_path, limit):
    (tmp_path / "book.txt").write_text(numbered(0, 1000))
    drawn = samples(f"facts:{tmp_path}/book.txt,length=60", tokenizer=Limited(limit))
    numbers = [sentence_numbers(sample.items[0].context) for sample in drawn]
    assert len({sample.document for sample in drawn}) == len(drawn) > 30
    assert {each[0] // 250 for each in numbers[:15]} == {0, 1, 2, 3}
    assert set(Counter(number for each in numbers for number in each).values()) == {1}


def test_a_few_samples_tokenise_little_of_a_large_corpus(tmp_path):
    (tmp_path / "book.txt").write_text("A short sentence. " * 500_000)
    server = Limited(131_072)
    assert len(samples(f"perplexity:{tmp_path}/book.txt", 5, tokenizer=server)) == 5
    assert server.sent < 2_000_000


def test_a_document_too_long_to_tokenise_is_left_out_by_length(tmp_path):
    path = saved(tmp_path, "short", "long " * 500)
    (sample,) = samples(f"prompts:{path},length=50", tokenizer=Limited(100))
    assert sample.items[0].context == "short"


@pytest.mark.parametrize("kind", ["perplexity", "facts"])
def test_web_pages_may_have_more_tokens_than_the_server_takes_at_once(tmp_path, server, kind):
    pages = [{"text": numbered(30 * n, 30), "url": "https://example.org"} for n in range(300)]
    client = Client(server.url)
    with pytest.raises(Refusal, match="131072"):
        client.encode("\n\n".join(page["text"] for page in pages))
    command = ["eval", "--url", server.url, "--output", str(tmp_path / "run"), "--samples", "2"]
    command += ["--tasks", f"{kind}:{saved(tmp_path, *pages)},length=400", "--ratios", "0.5"]
    assert main([*command, "--methods", "balanced"]) == 0
