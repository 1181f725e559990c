"""`"kv_compression": false` on one message or part."""

import asyncio
import json

import pytest

from probkv_vllm.server import conversions, marks
from tests.server.calls import TEXT, get, post, refusal_of, report_of

MARK = {"kv_compression": False}
CODE, OTHER = "The code is 4711-0815.", "Nobody needs this one."
OPTIONS = {"ratio": 0.75, "preset": "recent", "keep_first": 0, "keep_last": 0, "report": "entries"}
CHAT, BATCH = "/v1/chat/completions", "/v1/chat/completions/batch"
RESPONSES, MESSAGES = "/v1/responses", "/v1/messages"
CALL = {"id": "1", "type": "function", "function": {"name": "ping", "arguments": "{}"}}
FUNCTION_CALL = {"type": "function_call", "call_id": "1", "name": "ping", "arguments": "{}"}
TOOL_USE = {"type": "tool_use", "id": "1", "name": "ping", "input": {}}


def said(role, content, **more):
    return {"role": role, "content": content, **more}


def text(words, kind="text", **more):
    return {"type": kind, "text": words, **more}


def output(content, **more):
    return {"type": "function_call_output", "call_id": "1", "output": content, **more}


def result(content, **more):
    return {"type": "tool_result", "tool_use_id": "1", "content": content, **more}


def send(server, route, items, options=OPTIONS, **fields):
    """`items` go between two long messages."""
    items = [said("user", TEXT), *items, said("user", TEXT)]
    if route == RESPONSES:
        fields |= {"input": items}
    else:
        fields |= {"messages": [items] if route == BATCH else items, "max_tokens": 2}
    return post(server, route, kv_compression=options, **fields)


def always_kept(report):
    """The positions that every head holds at weight 1."""
    heads = [
        {position for position, weight in zip(*head, strict=True) if weight == 0}
        for layer in zip(report["positions"], report["log_weights"], strict=True)
        for head in zip(*layer, strict=True)
    ]
    return set.intersection(*heads)


def positions_of(words, *chat):
    """In the tiny models' template, with one token for each byte and each special token."""
    prompt = "".join(f"<{role}\n{content}>\n" for role, content in chat)
    return set(range(prompt.index(words), prompt.index(words) + len(words)))


def assert_only_the_code_is_protected(report, *chat):
    kept = always_kept(report)
    assert positions_of(CODE, *chat) <= kept
    assert not positions_of(OTHER, *chat) <= kept
    assert 0.71 < report["ratio"] < 0.74  # The others keep their whole quarter.


# What is sent, and the roles and texts that vLLM makes of it.
WHOLE = [said("user", CODE, **MARK), said("user", OTHER)], [("user", CODE), ("user", OTHER)]
PART = [said("user", [text(OTHER), text(CODE, **MARK)])], [("user", f"{OTHER}\n{CODE}")]
ANSWER = [("user", OTHER), ("assistant", CODE)]
TOOLS = [("assistant", ""), ("tool", OTHER), ("tool", CODE)]
CASES = {
    "chat message": (CHAT, *WHOLE),
    "chat part": (CHAT, *PART),
    "chat text for false": (
        CHAT,
        [said("user", CODE, kv_compression=" False"), WHOLE[0][1]],
        WHOLE[1],
    ),
    "chat tool result": (
        CHAT,
        [
            said("assistant", None, tool_calls=[CALL]),
            said("tool", OTHER, tool_call_id="1", kv_compression=None),
            said("tool", [text(CODE, **MARK)], tool_call_id="1"),
        ],
        TOOLS,
    ),
    "batch message": (BATCH, *WHOLE),
    "batch part": (BATCH, *PART),
    "responses message": (RESPONSES, *WHOLE),
    "responses part": (
        RESPONSES,
        [said("user", [text(OTHER, "input_text"), text(CODE, "input_text", **MARK)])],
        PART[1],
    ),
    "responses answer": (RESPONSES, [said("user", OTHER), said("assistant", CODE, **MARK)], ANSWER),
    "responses part of an answer": (
        RESPONSES,
        [said("user", OTHER), said("assistant", [text(CODE, "output_text", **MARK)])],
        ANSWER,
    ),
    "responses answer merged into a call": (
        RESPONSES,
        [said("user", OTHER), FUNCTION_CALL, said("assistant", CODE, **MARK)],
        ANSWER,
    ),
    "responses output": (RESPONSES, [FUNCTION_CALL, output(OTHER), output(CODE, **MARK)], TOOLS),
    "responses part of an output": (
        RESPONSES,
        [FUNCTION_CALL, output([text(OTHER, "input_text"), text(CODE, "input_text", **MARK)])],
        [("assistant", ""), ("tool", f"{OTHER}\n{CODE}")],
    ),
    "responses agent": (
        RESPONSES,
        [{"type": "agent_message", "content": [text(CODE, "input_text", **MARK)]}, WHOLE[0][1]],
        WHOLE[1],
    ),
    "anthropic message": (MESSAGES, *WHOLE),
    "anthropic block": (MESSAGES, *PART),
    "anthropic only block": (MESSAGES, [said("user", [text(CODE, **MARK)]), WHOLE[0][1]], WHOLE[1]),
    "anthropic tool result": (
        MESSAGES,
        [said("assistant", [TOOL_USE]), said("user", [result(OTHER), result(CODE, **MARK)])],
        TOOLS,
    ),
    "anthropic block of a tool result": (
        MESSAGES,
        [
            said("assistant", [TOOL_USE]),
            said("user", [result(OTHER), result([text(CODE, **MARK)])]),
        ],
        TOOLS,
    ),
    "anthropic message that is split": (
        MESSAGES,
        [said("user", [result(CODE[:9]), text(CODE)], **MARK), said("user", OTHER)],
        [("tool", CODE[:9]), *WHOLE[1]],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_what_is_marked_is_kept_beside_the_budget(server, case):
    route, items, chat = CASES[case]
    report = report_of(send(server, route, items))
    assert_only_the_code_is_protected(report, ("user", TEXT), *chat)


def test_a_block_of_anthropics_system_prompt_can_be_marked(server):
    options, system = OPTIONS | {"keep_system": False}, [text("Listen. "), text(CODE, **MARK)]
    report = report_of(send(server, MESSAGES, [said("user", OTHER)], options, system=system))
    chat = ("system", f"Listen. {CODE}"), ("user", TEXT), ("user", OTHER)
    assert_only_the_code_is_protected(report, *chat)


@pytest.mark.parametrize(
    ("route", "items"),
    [
        (CHAT, [said("assistant", None, tool_calls=[CALL | MARK])]),
        (RESPONSES, [FUNCTION_CALL | MARK]),
        (MESSAGES, [said("assistant", [TOOL_USE | MARK])]),
    ],
)
def test_a_marked_tool_call_is_kept_with_all_up_to_its_neighbours(server, route, items):
    chat = ("user", TEXT), ("assistant", ""), ("user", TEXT)
    between = positions_of(">\n<assistant\n>\n<user\n", *chat)
    assert between <= always_kept(report_of(send(server, route, items)))


def test_anthropics_images_keep_their_marks_wherever_vllm_moves_them():
    from vllm.entrypoints.anthropic.protocol import AnthropicMessagesRequest
    from vllm.entrypoints.anthropic.serving import AnthropicServingMessages

    image = {"type": "image", "source": {"type": "base64", "data": "AAAA"}}
    blocks = [result([text(OTHER), image, image | MARK]), image | MARK, image, text(OTHER)]
    body = {"model": "m", "max_tokens": 1, "messages": [said("user", blocks)]}
    handler = object.__new__(AnthropicServingMessages)
    handler._merge_inline_system = False
    chat = handler.to_chat_completion_request(AnthropicMessagesRequest(**body)).messages
    asyncio.run(conversions.carry_from_anthropic(body, handler, chat))
    assert [message["role"] for message in chat] == ["tool", "user", "user"]
    assert list(marks.places_in(chat)) == [(1, 1), (2, 0)]


def test_the_openai_client_sends_marks_and_streams(server):
    *_, last = server.client.chat.completions.create(
        model=server.model,
        messages=[said("user", TEXT), *PART[0], said("user", TEXT)],
        max_tokens=2,
        stream=True,
        extra_body={"kv_compression": OPTIONS},
    )
    assert_only_the_code_is_protected(last.choices[0].kv_compression, ("user", TEXT), *PART[1])


def test_marks_hold_under_the_servers_default(operator_server):
    items = [said("user", CODE, **MARK)]
    report = report_of(send(operator_server, CHAT, items, None, truncate_prompt_tokens=600))
    assert (report["applied"], report["reason_code"]) == (False, "unsupported_request")
    assert report_of(send(operator_server, CHAT, items, None))["applied"]


@pytest.mark.parametrize("options", [None, OPTIONS], ids=["plain", "compressed"])
def test_a_mark_changes_no_token(server, options):
    def tokens(mark):
        items = [said("user", [text(CODE, **mark)], **mark)]
        return send(server, CHAT, items, options, return_token_ids=True).json()["prompt_token_ids"]

    assert tokens(MARK) == tokens({})


def test_a_truncated_prompt_is_served_whole_and_says_why(server):
    report = report_of(send(server, CHAT, WHOLE[0], truncate_prompt_tokens=600))
    assert (report["applied"], report["reason_code"]) == (False, "unsupported_request")
    assert "truncated" in report["reason"]


def test_a_limit_that_cuts_nothing_is_no_obstacle(server):
    report = report_of(send(server, CHAT, WHOLE[0], truncate_prompt_tokens=2000))
    assert_only_the_code_is_protected(report, ("user", TEXT), *WHOLE[1])


@pytest.mark.parametrize("value", [True, 0, 0.5, "tight", {"ratio": 0}, []], ids=json.dumps)
@pytest.mark.parametrize("options", [None, 0.5])
def test_any_other_value_is_refused(server, value, options):
    refusal = refusal_of(send(server, CHAT, [said("user", CODE, kv_compression=value)], options))
    assert refusal.startswith("messages[1].kv_compression can only be false")
    assert f"got {'true' if value is True else repr(value)}." in refusal


BAD = {"kv_compression": 0.5}


@pytest.mark.parametrize(
    ("route", "items", "fields", "place"),
    [
        (CHAT, [said("user", [text("a"), text("b", **BAD)])], {}, "messages[1].content[1]"),
        (BATCH, [said("user", "a", **BAD)], {}, "messages[0][1]"),
        (RESPONSES, [FUNCTION_CALL | BAD], {"stream": True}, "input[1]"),
        (RESPONSES, [output([text("a", "input_text", **BAD)])], {}, "input[1].output[0]"),
        (MESSAGES, [], {"system": [text("a", **BAD)], "stream": True}, "system[0]"),
        (
            MESSAGES,
            [said("user", [result([text("a", **BAD)])])],
            {},
            "messages[1].content[0].content[0]",
        ),
    ],
)
def test_a_refusal_names_the_place_as_it_was_sent(server, route, items, fields, place):
    assert refusal_of(send(server, route, items, **fields)).startswith(f"{place}.kv_compression ")


@pytest.mark.parametrize(
    "name",
    [
        "CustomChatCompletionMessageParam",
        "ChatCompletionContentPartImageParam",
        "EasyInputMessageParam",
        "FunctionCallOutput",
        "AnthropicContentBlock",
    ],
)
def test_the_schema_describes_the_mark(server, name):
    components = get(server, "/openapi.json").json()["components"]["schemas"]
    mark = components[name]["properties"]["kv_compression"]
    assert mark == {"$ref": "#/components/schemas/KVCompressionMark"}
