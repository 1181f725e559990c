"""An operator's default of 0.75, and clients that know nothing of it."""

import random
import string

import pytest

from tests.server.calls import post, refusal_of, report_of
from tests.support.models import random_tokens
from tests.support.servers import all_at_once, watch

POOL_BLOCKS = 4096


def text(tokens, seed):
    return "".join(random.Random(seed).choices(string.ascii_lowercase, k=tokens))


def user(content):
    return {"role": "user", "content": content}


def chat(server, messages, tokens=12, **extra):
    """The answer's tokens, their logprobs, and the report."""
    (choice,) = server.client.chat.completions.create(
        model=server.model,
        messages=messages,
        max_tokens=tokens,
        temperature=0,
        logprobs=True,
        extra_body={"ignore_eos": True, "return_token_ids": True, **extra},
    ).choices
    logprobs = [each.logprob for each in choice.logprobs.content]
    return choice.token_ids, logprobs, choice.model_extra.get("kv_compression")


def assert_same(one, other, tolerance=1e-3):
    assert one[0] == other[0]
    assert one[1] == pytest.approx(other[1], abs=tolerance, rel=0)


def most_blocks(server, chats, **extra):
    """While all of these chats are answered at once. Also returns the answers."""

    def send():
        return all_at_once(len(chats), lambda number: chat(server, chats[number], 60, **extra))

    answers, samples = watch(server, send, "vllm:kv_cache_usage_perc")
    return round(max(usage for (usage,) in samples) * POOL_BLOCKS), answers


SHORT_CHATS = [[user(text(tokens, tokens))] for tokens in (5, 200, 700, 1200)]
SYSTEM_PROMPTS = [
    [{"role": "system", "content": text(tokens, tokens)}, user("What is the code?")]
    for tokens in (300, 1200, 3000)
]


@pytest.mark.parametrize("messages", SHORT_CHATS + SYSTEM_PROMPTS)
def test_short_chats_and_long_system_prompts_get_exactly_the_plain_answer(default_server, messages):
    answer = chat(default_server, messages, cache_salt="default")
    assert answer[2]["reason_code"] in ("short_prompt", "nothing_to_evict")
    assert_same(answer, chat(default_server, messages, kv_compression=False, cache_salt="off"), 0)


def test_eight_questions_on_a_document_hold_less_than_plain_prefix_caching(default_server):
    chats = [[user(text(6000, 1) + f" Question {number}?")] for number in range(8)]
    plain, _ = most_blocks(default_server, chats, kv_compression=False)
    compressed, answers = most_blocks(default_server, chats)
    print(f"eight questions: {compressed} blocks against {plain}")
    assert compressed <= 0.55 * plain
    assert sorted(answer[2]["reused_tokens"] for answer in answers) == [0] + [5120] * 7
    for number in (0, 7):
        assert_same(
            answers[number], chat(default_server, chats[number], 60, cache_salt=f"{number}")
        )


def test_few_shot_prompts_hold_no_more_than_plain_ones(default_server):
    chats = [[user(text(994, 2) + text(286, 300 + number))] for number in range(12)]
    plain, expected = most_blocks(default_server, chats, kv_compression=False, cache_salt="off")
    blocks, answers = most_blocks(default_server, chats)
    print(f"twelve few-shot prompts: {blocks} blocks against {plain}")
    # The gauge is sampled, and answers that start apart end apart, so plain's bound is computed.
    assert blocks <= 1000 // 16 + 12 * (1360 // 16 - 1000 // 16)
    assert {answer[2]["reason_code"] for answer in answers} == {"shared_prefix"}
    for answer, plainly in zip(answers, expected, strict=True):
        if not answer[2]["applied"]:
            assert_same(answer, plainly)


def test_chat_prefills_little_twice_and_answers_as_a_cold_server_would(default_server):
    server, messages, computed = default_server, [], 0
    counters = ("vllm:prefix_cache_queries_total", "vllm:prefix_cache_hits_total")
    for turn in range(12):
        messages.append(user(text(530, 100 + turn)))
        before = server.metrics(*counters)
        answer = chat(server, messages)
        tokens, hits = (
            new - old for new, old in zip(server.metrics(*counters), before, strict=True)
        )
        computed += tokens - hits
        if turn % 4 == 3:
            assert_same(answer, chat(server, messages, cache_salt=f"turn {turn}"))
        messages.append({"role": "assistant", "content": text(45, turn)})
    print(f"twelve turns: {computed:.0f} tokens prefilled, of {tokens:.0f}")
    assert answer[2]["evictions"] == 6
    assert computed <= 2.2 * tokens


@pytest.mark.parametrize("tokens", [100, 1262, 1400, 2400, 7000])
def test_no_request_holds_more_blocks_than_it_does_plain(default_server, tokens):
    chats = [[user(text(tokens, 200 + tokens))]]
    plain = -(-(tokens + len("\0user\n\0\n\0assistant\n") + 60 - 1) // 16)
    assert 0 < most_blocks(default_server, chats)[0] <= plain


def test_preset_by_name_leaves_a_short_chat_alone(default_server):
    response = post(default_server, prompt="x" * 100, model=f"{default_server.model}:tight")
    assert report_of(response)["reason_code"] == "short_prompt"


def test_prompt_outlives_a_small_cap(default_server):
    report = default_server.generate(
        random_tokens(20), {"max_entries": 64, "report": "entries"}, 260
    ).report
    assert report["entries_kept"] == 48 * 4
    assert all(head[:20] == list(range(20)) for layer in report["positions"] for head in layer)


def test_entries_are_limited_over_a_whole_request(default_server):
    prompts = [random_tokens(4001, seed=0)] * 13
    options = {"kv_compression": {"ratio": 0.05, "preset": "topk_knorm", "report": "entries"}}
    choices = post(default_server, prompt=prompts, **options).json()["choices"]
    assert [len(each["kv_compression"]["positions"][1][1]) for each in choices] == [3800] * 13
    refused = post(default_server, prompt=[*prompts, prompts[0]], **options)
    assert "at most 200000 entries for a whole request" in refusal_of(refused)


def test_start_up_log_states_the_default_the_presets_and_the_capacity(default_server, logs):
    log = (logs / "default.log").read_text()
    assert "The pool holds 8.0 plain prompts of 8191 tokens" in log
    filled = '{"evict_at": "auto", "min_evictable_tokens": 256}'
    assert f'probkv default: {{"ratio": 0.75}}, by echo, with {filled}; the pool holds 22.4' in log
    assert 'probkv preset tight: {"budget": 20}' in log


def test_a_cap_leaves_alone_what_is_under_it_whatever_the_default(default_server):
    report = default_server.generate(random_tokens(1400), {"max_entries": 4096}).report
    assert (report["applied"], report["reason_code"]) == (False, "under_cap")


def test_a_long_task_beside_a_tool_result_is_protected_and_not_refused(default_server):
    call = {"id": "1", "type": "function", "function": {"name": "f", "arguments": "{}"}}
    messages = [
        user(text(300, 8)),
        {"role": "assistant", "content": "", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "1", "content": text(1100, 9)},
    ]
    *_, report = chat(default_server, messages, kv_compression={"keep_roles": ["user"]})
    assert (report["applied"], report["reason_code"]) == (True, "budget_raised")
    assert report["ratio"] == pytest.approx(0.75 * (1024 - 304) / 1024, abs=0.005)


def test_prompt_logprobs_that_rule_out_probes_make_the_default_step_aside(default_server):
    report = report_of(post(default_server, prompt=random_tokens(8000), prompt_logprobs=0))
    assert not report["applied"] and "prompt logprobs" in report["reason"]
