"""Where the system prompt and `evict_after_message` end, in tokens."""

import pytest

from tests.server.calls import TEXT, chat_report, post, refusal_of, report_of

BLOCK = 16
CALL = {"id": "1", "type": "function", "function": {"name": "ping", "arguments": "{}"}}
TOOLS = [{"type": "function", "function": {"name": "ping", "description": TEXT[:100]}}]


def message(role, content):
    return {"role": role, "content": content}


def parts(*texts):
    return [{"type": "text", "text": text} for text in texts]


def end_of(server, text, messages, **fields):
    """The position just after `text`, read from the server's own tokens."""
    prompt = server.post("/tokenize", {"messages": messages, **fields}).json()["tokens"]
    wanted = server.post("/tokenize", {"prompt": text}).json()["tokens"]
    ends = range(len(wanted), len(prompt) + 1)
    return next(end for end in ends if prompt[end - len(wanted) : end] == wanted)


def rounded_up(tokens):
    return -(-tokens // BLOCK) * BLOCK


CHAT = [
    message("system", "Be brief. " * 10 + "RULES"),
    message("user", parts(TEXT + "DOCUMENT", "A question? FIRST")),
    message("assistant", "An ANSWER"),
    message("user", "Another question? SECOND"),
]


@pytest.mark.parametrize("role", ["system", "developer"])
def test_leading_system_messages_stay_whole(server, role):
    messages = [CHAT[0], message(role, parts("More. " * 9 + "LAST")), *CHAT[1:]]
    report = chat_report(server, messages, 0.5)
    assert report["start"] == rounded_up(end_of(server, "LAST", messages))


def test_a_later_system_message_does_not(server):
    assert chat_report(server, [*CHAT[1:], CHAT[0]], 0.5)["start"] == 0


def test_keep_system_can_be_turned_off(server):
    assert chat_report(server, CHAT, {"ratio": 0.5, "keep_system": False})["start"] == 0


def test_tools_stay_whole_without_a_system_message(server):
    report = chat_report(server, CHAT[1:], 0.5, tools=TOOLS)
    assert report["start"] == rounded_up(end_of(server, "user\n", CHAT[1:], tools=TOOLS))


def test_instructions_are_the_system_prompt_of_a_response(server):
    instructions = CHAT[0]["content"]
    response = post(server, "/v1/responses", instructions=instructions, kv_compression=0.5)
    assert report_of(response)["start"] == rounded_up(end_of(server, "RULES", CHAT))


def test_a_chat_that_is_all_system_prompt_says_so(server):
    report = chat_report(server, CHAT[:1], {"ratio": 0.5, "evict_after_message": 0})
    assert not report["applied"]
    assert "keep_system" in report["reason"]


@pytest.mark.parametrize(
    ("where", "last_word"),
    [
        (1, "FIRST"),
        ([1, 0], "DOCUMENT"),
        ([-3, -1], "FIRST"),
        (2, "ANSWER"),
        ([2, 0], "ANSWER"),
        (-1, "SECOND"),
    ],
)
def test_the_eviction_point_is_the_end_of_the_message(server, where, last_word):
    report = chat_report(server, CHAT, {"ratio": 0.5, "evict_after_message": where})
    assert report["tokens"] == end_of(server, last_word, CHAT)


def test_a_response_counts_its_input_parts(server):
    content = [{"type": "input_text", "text": text} for text in (TEXT + "DOCUMENT", "Why?")]
    options = {"ratio": 0.5, "evict_after_message": [0, 0]}
    response = post(
        server, "/v1/responses", input=[message("user", content)], kv_compression=options
    )
    assert report_of(response)["tokens"] == end_of(server, "DOCUMENT", CHAT[1:])


def test_a_message_ends_after_its_tool_calls(server):
    messages = [
        CHAT[1],
        {"role": "assistant", "content": None, "tool_calls": [CALL]},
        {"role": "tool", "tool_call_id": "1", "content": "pong"},
    ]
    report = chat_report(server, messages, {"ratio": 0.5, "evict_after_message": 1})
    assert report["tokens"] == end_of(server, "tool\n", messages)


def test_questions_about_one_document_share_its_packed_cache(server):
    options = {"ratio": 0.5, "evict_after_message": [0, 0], "seed": 41}
    first, second = (
        chat_report(server, [message("user", parts(TEXT, question))], options)
        for question in ("Who?", "And where?")
    )
    assert (first["reused"], second["reused"]) == (False, True)


@pytest.mark.parametrize(
    ("where", "fields", "words"),
    [
        (4, {}, "a message, from -4 to 3; got 4"),
        ([1, -3], {}, "a part of that message, from -2 to 1; got -3"),
        (1, {"truncate_prompt_tokens": 100}, "truncation"),
    ],
)
def test_a_place_that_is_not_there_is_refused(server, where, fields, words):
    options = {"ratio": 0.5, "evict_after_message": where}
    response = post(
        server, "/v1/chat/completions", messages=CHAT, stream=True, kv_compression=options, **fields
    )
    assert words in refusal_of(response)


def test_a_completion_has_no_messages(server):
    response = post(server, kv_compression={"ratio": 0.5, "evict_after_message": 0})
    assert "use evict_at" in refusal_of(response)


AGENT = [
    message("user", "  Find the code. FIRST\n"),
    {"role": "assistant", "content": None, "tool_calls": [CALL]},
    {"role": "tool", "tool_call_id": "1", "content": TEXT * 2},
    message("user", parts("Go on, ", "and be brief. SECOND")),
    message("assistant", TEXT),
    message("user", "Well?"),
]


@pytest.mark.parametrize(
    "options", [{"ratio": 0.8}, {"ratio": 0.8, "preset": "recent"}, {"max_entries": 192}], ids=str
)
def test_messages_of_a_protected_role_are_kept_at_weight_one_within_the_budget(server, options):
    options |= {"keep_first": 0, "keep_last": 0, "evict_at": -1, "report": "entries"}
    report, unprotected = (
        chat_report(server, AGENT, options | {"keep_roles": roles}) for roles in ("User", [])
    )
    first, second = (end_of(server, word, AGENT) for word in ("FIRST", "SECOND"))
    wanted = {*range(first - 20, first), *range(second - 28, second)}
    for layer, weights in zip(report["positions"], report["log_weights"], strict=True):
        for positions, log_weights in zip(layer, weights, strict=True):
            kept = dict(zip(positions, log_weights, strict=True))
            assert {kept.get(position) for position in wanted} == {0.0}
    assert not wanted <= set(unprotected["positions"][0][0])
    assert report["entries_kept"] == pytest.approx(unprotected["entries_kept"], rel=0.02)


def test_roles_that_do_not_fit_the_budget_make_the_request_compress_less(server):
    options = {"ratio": 0.8, "keep_roles": ["tool"]}
    report = chat_report(server, AGENT, options)
    assert report["reason_code"] == "budget_raised"
    assert 0.2 < report["ratio"] < 0.8 - 0.8 * len(TEXT) / report["tokens"]
    assert "needs a chat" in refusal_of(post(server, kv_compression=options))
