import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from probkv_vllm.tools.client import Client
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.logs.log import Log

HI = {"role": "user", "content": "Hi"}
BRIEF = ["system: Be brief.", "user: Hi"]
OWL = "Hay. What is the code for owl? The code for owl is"
FORMATS = [
    ("RULER", {"index": 0, "input": OWL, "outputs": ["4417"], "length": 900}, [f"user: {OWL}"]),
    (
        "L-Eval",
        {"input": "A report.", "instructions": ["Who?", "When?"], "outputs": ["The mayor", "May"]},
        ["user: A report.\n\nWho?", "user: A report.\n\nWhen?"],
    ),
    (
        "HotpotQA",
        {"question": "Which river?", "answer": "Arn", "context": [["Title", ["One.", " Two."]]]},
        ["user: Title\nOne. Two.\n\nWhich river?"],
    ),
    (
        "HotpotQA",
        {"question": "Which?", "context": {"title": ["T"], "sentences": [["One.", " Two."]]}},
        ["user: T\nOne. Two.\n\nWhich?"],
    ),
    ("HotpotQA", {"question": "Which?", "context": ["ab", "cd"]}, ["user: ab\n\ncd\n\nWhich?"]),
    (
        "ShareGPT",
        {"conversations": [{"from": "human", "value": "Hi"}, {"from": "gpt", "value": "Hello"}]},
        ["user: Hi"],
    ),
    ("LMSYS chats", {"model": "m", "conversation": [HI]}, ["user: Hi"]),
    ("MT-Bench", {"question_id": 1, "turns": ["A poem.", "Shorten it."]}, ["user: A poem."]),
    (
        "Alpaca",
        {"instruction": "Translate.", "input": "Good day", "output": "Bonjour"},
        ["user: Translate.\n\nGood day"],
    ),
    ("question", {"question": "What is 7 times 8?"}, ["user: What is 7 times 8?"]),
    ("text", {"text": "A page.", "url": "https://example.org/embed"}, ["user: A page."]),
    (
        "OpenAI's Responses",
        {"url": "/v1/responses", "body": {"instructions": "Be brief.", "input": "Hi"}},
        BRIEF,
    ),
    ("Anthropic's Messages", {"system": "Be brief.", "messages": [HI], "max_tokens": 64}, BRIEF),
    (
        "Anthropic's Messages",
        {"params": {"system": [{"type": "text", "text": "Be brief."}], "messages": [HI]}},
        BRIEF,
    ),
    (
        "LongBench",
        {"context": "A report.", "input": "", "answers": ["Short."], "dataset": "gov_report"},
        ["user: A report.\n\nSummarise this text."],
    ),
    (
        "OpenAI's chat",
        {"path": "/v1/chat/completions?a=1", "request": json.dumps({"messages": [HI]})},
        ["user: Hi"],
    ),
    (
        "OpenAI's completions",
        {"url": "/v1/completions", "body": {"model": "m", "prompt": ["One", "Two"]}},
        ["user: One", "user: Two"],
    ),
]


def shouted(value):
    """With the names of fields and of roles in capitals."""
    if isinstance(value, dict):
        keywords = {name: value[name].upper() for name in value.keys() & {"role", "from", "type"}}
        return {name.upper(): shouted(item) for name, item in (value | keywords).items()}
    return list(map(shouted, value)) if isinstance(value, list) else value


SPELLINGS = {
    "tidy": lambda record: f"{json.dumps(record)}\n" * 2,
    "bom": lambda record: "\ufeff" + f"{json.dumps(record)}\n" * 2,
    "crlf": lambda record: f"{json.dumps(record)}\r\n" * 2,
    "blank lines": lambda record: f"\n \n{json.dumps(record)}\n\n" * 2,
    "capitals": lambda record: f"{json.dumps(shouted(record))}\n" * 2,
    "array": lambda record: json.dumps([record] * 2, indent=2),
}


@pytest.fixture
def read(tmp_path):
    def read(*records, text=None):
        (tmp_path / "log").write_bytes((text or "\n".join(map(json.dumps, records))).encode())
        log = Log(tmp_path / "log")
        return list(log), " ".join(log.notes).replace(f"{tmp_path}/", "")

    return read


def turns(requests):
    return [f"{m['role']}: {m['content']}" for request in requests for m in request.messages]


@pytest.mark.parametrize(("name", "record", "expected"), FORMATS, ids=[row[0] for row in FORMATS])
def test_each_format_is_named_and_read_however_it_is_spelt(read, name, record, expected):
    for spelling, write in SPELLINGS.items():
        requests, notes = read(text=write(record))
        assert turns(requests) == expected * 2, spelling
        assert notes == f"Requests read from log: {len(requests)} as {name}.", spelling


@pytest.mark.parametrize(
    ("odd", "why"),
    [
        ({"url": "/v1/embeddings", "body": {"input": "Hi"}}, "it is for embeddings"),
        ({"model": "text-embedding-3-small", "input": "Hi"}, "it is for embeddings"),
        ({"model": "m", "input": ["One", "Two"]}, "it is for embeddings"),
        ({"url": "/v1/images/generations", "body": {"prompt": "Hi"}}, "its route generates no"),
        ({"level": "info"}, "its format is unknown"),
        ({"messages": ["Hi"]}, "it is malformed"),
        ({"turns": []}, "it is malformed"),
    ],
)
def test_what_is_left_out_is_counted_with_its_reason_and_line(read, odd, why):
    requests, notes = read(*[{"messages": [HI]}] * 6, odd, *[{"messages": [HI]}] * 493)
    assert len(requests) == 499
    assert f"Left out, as {why}" in notes
    assert ": 1. The first: log, line 7" in notes


NAMES = """
    messages system conversations question context input instructions outputs prompt model turns
    instruction text body url tools tool_choice thinking role from value content type name
    tool_calls
""".split()  # noqa: SIM905
LEAVES = st.sampled_from([None, 0, 7, True, "", "user", "assistant", "tool_use", "thinking", [HI]])
OBJECTS = st.deferred(lambda: st.dictionaries(st.sampled_from(NAMES), VALUES, max_size=4))
VALUES = LEAVES | st.lists(LEAVES | OBJECTS, max_size=2) | OBJECTS


@given(OBJECTS)
def test_any_record_is_read_or_counted(tmp_path_factory, record):
    path = tmp_path_factory.getbasetemp() / "any.jsonl"
    path.write_text(json.dumps(["Hi", record]))
    log = Log(path)
    _, *requests = log
    assert bool(requests) != any(note.startswith("Left out") for note in log.notes)
    assert all(isinstance(each["content"], str) for one in requests for each in one.messages)


def test_a_file_with_no_request_is_refused_with_its_fields(read):
    with pytest.raises(CommandError, match=r"has no requests.*line 1 has \['promt'\].* prompt"):
        read({"promt": "Hi"})


def test_fields_that_clash_are_named(read):
    requests, notes = read({"prompt": "Other", "messages": [HI]})
    assert turns(requests) == ["user: Hi"]
    assert 'Read by "messages" as OpenAI\'s chat, without the clashing "prompt": 1.' in notes


def test_what_a_request_loses_is_counted(read):
    parts = [{"type": "image_url", "image_url": {"url": "data:,"}}, {"type": "text", "text": "Hi"}]
    hosted = {"input": "Hi", "tools": [{"type": "web_search"}], "previous_response_id": "a"}
    requests, notes = read({"messages": [HI | {"content": parts}], "kv_compression": 0.5}, hosted)
    assert turns(requests) == ["user: Hi"] * 2
    for lost in ("images", "own kv_compression", "provider hosts", "previous_response_id"):
        assert lost in notes


SCHEMA = {"type": "object", "properties": {"cityName": {"type": "string"}}}
TOOL = {"name": "weather", "description": "Forecasts."}
CALL = {"type": "tool_use", "id": "c1", "name": "weather", "input": {"cityName": "Oslo"}}
AGENTS = {
    "/v1/messages": {
        "system": [{"type": "text", "text": "Be "}, {"type": "text", "text": "brief."}],
        "tools": [TOOL | {"input_schema": SCHEMA}],
        "messages": [
            HI,
            {"role": "assistant", "content": [{"type": "text", "text": "Looking."}, CALL]},
            HI | {"content": [{"type": "tool_result", "tool_use_id": "c1", "content": "Rain"}]},
        ],
        "max_tokens": 1,
    },
    "/v1/responses": {
        "instructions": "Be brief.",
        "tools": [TOOL | {"type": "function", "parameters": SCHEMA}],
        "input": [
            HI | {"content": [{"type": "input_text", "text": "Hi"}]},
            {"role": "assistant", "content": "Looking."},
            {
                "type": "function_call",
                "call_id": "c1",
                "name": "weather",
                "arguments": json.dumps(CALL["input"]),
            },
            {"type": "function_call_output", "call_id": "c1", "output": "Rain"},
        ],
        "max_output_tokens": 1.0,
    },
}


def test_an_agent_s_chat_is_the_same_in_each_dialect(read):
    (one, other), _ = read(*AGENTS.values())
    assert one == other
    assert turns([one]) == [*BRIEF, "assistant: Looking.", "tool: Rain"]
    assert one.messages[2]["tool_calls"][0]["function"]["arguments"] == '{"cityName": "Oslo"}'
    assert one.fields == {
        "tools": [{"type": "function", "function": TOOL | {"parameters": SCHEMA}}]
    }
    assert one.max_tokens == 1


@pytest.mark.parametrize("route", AGENTS)
def test_a_translated_chat_has_as_many_tokens_as_on_its_own_route(read, server, route):
    (request,), _ = read(AGENTS[route])
    usage = server.post(route, AGENTS[route] | {"model": server.model}).json()["usage"]
    tokens = Client(server.url).encode_chat(request.messages, request.fields["tools"])
    parts = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
    assert len(tokens) == sum(usage.get(part) or 0 for part in parts)


def test_thinking_and_the_choice_of_tool_carry_over(read):
    named = {"type": "function", "function": {"name": "weather"}}
    anthropic = {"thinking": {"type": "disabled"}, "tool_choice": {"type": "any"}}
    responses = {"reasoning": {"effort": "low"}, "tool_choice": {"type": "function", **TOOL}}
    requests, _ = read(AGENTS["/v1/messages"] | anthropic, AGENTS["/v1/responses"] | responses)
    settings = [(each.fields["reasoning_effort"], each.fields["tool_choice"]) for each in requests]
    assert settings == [("none", "required"), ("low", named)]
