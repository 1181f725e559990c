"""What a request gets that names nothing but its amount."""

import pytest

from tests.deploy.project import ROOT
from tests.server.calls import post, report_of
from tests.serving.test_default import chat, text, user
from tests.support import replay
from tests.support.models import random_tokens

NOTE = (
    "Note for the house-sitter: the bins go out on Tuesday, and the cat eats twice a day. "
    "The spare key is kept inside the teapot. The boiler needs a push on its red button."
)


def test_a_ticket_number_just_past_a_border_comes_back(smollm_server):
    prose = (ROOT / "comparisons/passage.txt").read_text() * 2
    ask = " My ticket number is 585498. Please confirm it in your reply, and be brief."
    ask += " Yes, your ticket number is"
    tokens = [
        smollm_server.post("/tokenize", {"prompt": each}).json()["tokens"] for each in (prose, ask)
    ]
    prompt = tokens[0][:1020] + tokens[1]

    def recalls(compression):
        body = {"prompt": prompt, "max_tokens": 8, "kv_compression": compression}
        return "585498" in post(smollm_server, **body).json()["choices"][0]["text"]

    assert recalls({"ratio": 0.75})
    assert not recalls({"ratio": 0.75, "evict_at": -1})


def test_a_short_chat_gets_exactly_the_plain_answer(smollm_server):
    messages = [user(f"{NOTE}\n\nWhere is the spare key kept?")]
    *answer, report = chat(smollm_server, messages, kv_compression={"ratio": 0.75}, cache_salt="a")
    assert report["reason_code"] == "short_prompt"
    assert answer == [*chat(smollm_server, messages, cache_salt="b")[:2]]


def test_under_a_budget_most_short_turns_prefill_little_more_than_what_is_new(default_server):
    messages, counter, shares = [user(text(1400, 7))], "vllm:prefix_cache_hits_total", []
    for turn in range(9):
        before = default_server.metric(counter)
        body = {"messages": messages, "kv_compression": {"budget": 256}}
        tokens = post(default_server, "/v1/chat/completions", **body).json()["usage"][
            "prompt_tokens"
        ]
        shares.append(1 - (default_server.metric(counter) - before) / tokens)
        messages += [{"role": "assistant", "content": text(15, turn)}, user(text(15, -turn))]
    assert sum(share < 0.06 for share in shares[1:]) >= 6


@pytest.mark.parametrize(
    ("tokens", "proposal", "code"),
    [(256, "echo", None), (600, "min_var_harmonic", "method_changed")],
)
def test_prompt_logprobs_are_exact_and_keep_echo_if_one_step_holds_the_prompt(
    server, tokens, proposal, code
):
    prompt = random_tokens(tokens, seed=91)
    ours, plain = (
        post(server, prompt=prompt, prompt_logprobs=0, kv_compression=each)
        for each in (0.75, False)
    )
    report = report_of(ours)
    assert (report["applied"], report["options"]["proposal"]) == (True, proposal)
    assert report.get("reason_code") == code
    found, exact = (
        [
            token["logprob"]
            for each in reply.json()["choices"][0]["prompt_logprobs"][1:]
            for token in each.values()
        ]
        for reply in (ours, plain)
    )
    assert found == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"segment": 0}, {"max_entries": 400}, {"proposal": "replay"}], ids=str
)
def test_the_question_is_whole_and_the_answer_matches_transformers(default_server, options):
    prompt = random_tokens(390, seed=92)
    answer = default_server.generate(prompt, {"ratio": 0.75, "report": "entries", **options})
    question = {*range(390 - 128, answer.report["tokens"])}
    assert all(question <= {*head} for layer in answer.report["positions"] for head in layer)
    replay.assert_matches(default_server.model, prompt, answer)
