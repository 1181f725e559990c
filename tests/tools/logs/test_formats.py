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
CHAT = [{"role": "system", "content": "Be brief."}, HI]
PASTED = ['[{"name": "Ann", "role": "user"}]', '{"messages": ["Hi"]}', '{"input": 3}', "{{name}}"]
WRAPPED = [
    {"messages": "{}", "proxy_server_request": json.dumps({"messages": CHAT})},
    {"call_type": "acompletion", "proxy_server_request": {"body": {"messages": CHAT}}},
    {"messages": json.dumps(CHAT)},
    {"messages": str(CHAT)},
    {"prompt": json.dumps({"messages": CHAT})},
    {"type": "GENERATION", "input": json.dumps(CHAT)},
    {"type": "GENERATION", "input": CHAT, "modelParameters": {"max_tokens": "inf"}},
    {"type": "GENERATION", "input": {"messages": CHAT}},
    {"input": json.dumps({"messages": CHAT})},
    {
        "messages": [
            {"role": m["role"], "parts": [{"type": "text", "content": m["content"]}]} for m in CHAT
        ]
    },
    {"messages": [m | {"content": [{"type": "text", "value": m["content"]}]} for m in CHAT]},
    {"attributes": {"gen_ai.input.messages": json.dumps(CHAT)}},
    {"gen_ai.input.messages": CHAT},
]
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
    (
        "Alpaca",
        {"instruction": "Hi", "input": "", "system": "Be brief.", "history": [["One", "Two"]]},
        ["system: Be brief.", "user: One", "assistant: Two", "user: Hi"],
    ),
    ("question", {"system_prompt": "Be brief.", "question": "Hi"}, BRIEF),
    (
        "ShareGPT",
        {"conversations": [{"from": "human", "value": "Hi"}], "tools": "[]"},
        ["user: Hi"],
    ),
    ("prompt", {"data": [{"text": "A row."}], "prompt": "Hi"}, ["user: Hi"]),
    *(("prompt", {"prompt": data}, [f"user: {data}"]) for data in PASTED),
    *(("OpenAI's chat", record, BRIEF) for record in WRAPPED),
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
    "page": lambda record: json.dumps({"data": [record] * 2, "meta": {"page": 1}}),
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
        ({"call_type": "aembedding", "messages": [HI]}, "it is for embeddings"),
        ({"type": "EMBEDDING", "input": "Hi"}, "it is for embeddings"),
        ({"type": "GENERATION", "model": "m-embed", "input": CHAT}, "it is for embeddings"),
        ({"call_type": "aimage_generation", "messages": [HI]}, "its route generates no"),
        ({"type": "SPAN", "input": CHAT}, "its route generates no"),
        ({"attributes": {"gen_ai.operation.name": "execute_tool"}}, "its route generates no"),
        ({"attributes": {"gen_ai.operation.name": "chat"}}, "it has no text"),
        ({"messages": "{}", "proxy_server_request": "{}"}, "it has no text"),
        ({"gen_ai.system_instructions": "Be.", "gen_ai.input.messages": '[{"ro'}, "it has no text"),
        ({"system": "Be brief.", "messages": ""}, "it has no text"),
        ({"type": "GENERATION", "input": None}, "it has no text"),
        ({"messages": [CHAT[0], {"role": "user", "body": "Hi"}]}, "it has no text"),
        ({"messages": [CHAT[0], HI | {"content": [{"type": "image"}]}]}, "it has no text"),
        ({"messages": [HI | {"content": "redacted-by-litellm"}]}, "its text was redacted"),
        ({"type": "GENERATION", "input": "redacted-by-litellm"}, "its text was redacted"),
        ({"type": "GENERATION", "input": json.dumps(CHAT)[:-9]}, "its text is a serialised"),
        ({"messages": [HI | {"content": json.dumps(CHAT)}]}, "its text is a serialised"),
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
    tool_calls data attributes gen_ai.input.messages parts history call_type model_parameters
    metadata extra_body
""".split()  # noqa: SIM905
LEAVES = st.sampled_from(
    [
        None,
        0,
        7,
        True,
        "",
        "user",
        "assistant",
        "tool_use",
        "thinking",
        [HI],
        "generation",
        "{}",
        "function_call",
    ]
)
OBJECTS = st.deferred(lambda: st.dictionaries(st.sampled_from(NAMES), VALUES, max_size=4))
VALUES = LEAVES | st.lists(LEAVES | OBJECTS, max_size=2) | OBJECTS


@given(OBJECTS)
def test_any_record_is_read_or_counted(tmp_path_factory, record):
    path = tmp_path_factory.getbasetemp() / "any.jsonl"
    path.write_text(json.dumps(["Hi", record]))
    log = Log(path)
    _, *requests = log
    is_counted = any(note.startswith("Left out") for note in log.notes)
    assert bool(requests) != is_counted or "data" in record  # A page may have both, or neither.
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


@pytest.mark.parametrize(
    ("extra", "lost"),
    [
        ({"presence_penalty": 0.5}, "its presence_penalty"),
        ({"model_parameters": {"logit_bias": {"7": -100}}}, "its logit_bias"),
        ({"extra_body": {"guided_choice": ["a"]}}, "its guided_choice"),
        ({"modelParameters": {"extra_body": "{'min_tokens': 9}"}}, "its min_tokens"),
        ({"skip_special_tokens": False}, "its skip_special_tokens"),
        ({"history": ["Earlier"]}, "its history"),
        ({"tools": "Use search."}, "its tools, which were written as text"),
        ({"system": [{"type": "compaction"}]}, "its parts of unknown types"),
        ({"system": "A... (litellm_truncated skipped 9 chars) ...Z"}, "the parts of long strings"),
    ],
)
def test_what_would_change_the_answer_and_is_not_sent_is_counted(read, extra, lost):
    requests, notes = read({"messages": [HI]} | extra)
    assert turns(requests)[-1] == "user: Hi"
    assert f"Read without {lost}" in notes


def test_settings_that_change_nothing_are_not_counted(read):
    idle = {"presence_penalty": 0.0, "frequency_penalty": "0", "repetition_penalty": 1.0}
    idle |= {"logit_bias": {}, "echo": False, "history": [], "temperature": 0.7, "suffix": None}
    assert read({"messages": [HI]} | idle)[1] == "Requests read from log: 1 as OpenAI's chat."


def test_a_chat_that_a_judge_is_shown_stays_its_text(read):
    requests, _ = read({"messages": [CHAT[0], HI | {"content": json.dumps(CHAT)}]})
    assert requests[0].messages[1]["content"] == json.dumps(CHAT)


def test_a_completion_that_litellm_logged_as_a_chat_gets_no_template(read):
    (request,), _ = read({"call_type": "atext_completion", "messages": "Once"})
    assert (turns([request]), request.raw) == (["user: Once"], True)


def otlp(value):
    if isinstance(value, dict):
        return {"kvlistValue": {"values": pairs(value)}}
    if isinstance(value, list):
        return {"arrayValue": {"values": list(map(otlp, value))}}
    return {"intValue" if isinstance(value, int) else "stringValue": str(value)}


def pairs(attributes):
    return [{"key": name, "value": otlp(value)} for name, value in attributes.items()]


def batch(attributes):
    scopes = [
        {"scope": {"name": "app"}, "spans": [{"name": "chat", "attributes": pairs(attributes)}]}
    ]
    resource = {"attributes": pairs({"team": "red"})}
    return {"resourceSpans": [{"resource": resource, "scopeSpans": scopes}]}


FUNCTION = TOOL | {"parameters": SCHEMA}
TOOLS = [{"type": "function", "function": FUNCTION}]
MADE = {"name": "weather", "arguments": CALL["input"]}
ASKED = {"name": "weather", "arguments": json.dumps(CALL["input"])}
AGENT = [
    *CHAT,
    {"role": "assistant", "tool_calls": [{"id": "", "type": "function", "function": ASKED}]},
    {"role": "tool", "content": '{"sky": "rain"}'},
]
SETTINGS = {"max_tokens": 20, "stop": ["."]}
SPAN = {
    "gen_ai.operation.name": "chat",
    "gen_ai.request.max_tokens": 20,
    "gen_ai.request.stop_sequences": ["."],
    "gen_ai.system_instructions": [{"type": "text", "content": "Be brief."}],
    "gen_ai.tool.definitions": [FUNCTION | {"type": "function"}],
    "gen_ai.input.messages": [
        {"role": "user", "parts": [{"type": "text", "content": "Hi"}]},
        {"role": "assistant", "parts": [MADE | {"type": "tool_call"}]},
        {"role": "tool", "parts": [{"type": "tool_call_response", "response": {"sky": "rain"}}]},
    ],
}
TEXTUAL = {name: json.dumps(x) if isinstance(x, list) else x for name, x in SPAN.items()}
TEAM = {"metadata": {"team": "red"}}
GATEWAYS = {
    "LiteLLM's payload": TEAM
    | {
        "call_type": "acompletion",
        "messages": AGENT,
        "model_parameters": SETTINGS | {"tools": TOOLS},
    },
    "LiteLLM's spend log": {
        "call_type": "acompletion",
        "metadata": json.dumps(TEAM["metadata"]),
        "messages": "{}",
        "proxy_server_request": json.dumps({"messages": AGENT, "tools": TOOLS} | SETTINGS),
    },
    "LiteLLM to Langfuse": TEAM
    | {
        "type": "GENERATION",
        "input": json.dumps({"messages": AGENT, "tools": TOOLS}),
        "modelParameters": {name: str(value) for name, value in SETTINGS.items()},
    },
    "LangChain to Langfuse": TEAM
    | {
        "type": "GENERATION",
        "input": [*AGENT, {"role": "tool", "content": TOOLS[0]}],
        "model_parameters": json.dumps(SETTINGS),
    },
    "a span": {"attributes": TEXTUAL, "resource": {"attributes": {"team": "red"}}},
    "OTLP": batch(SPAN),
    "OTLP with strings": batch(TEXTUAL),
    "LLaMA-Factory's ShareGPT": TEAM
    | SETTINGS
    | {
        "system": "Be brief.",
        "tools": json.dumps([FUNCTION]),
        "conversations": [
            {"from": "human", "value": "Hi"},
            {"from": "function_call", "value": json.dumps(MADE)},
            {"from": "observation", "value": '{"sky": "rain"}'},
            {"from": "gpt", "value": "It rains."},
        ],
    },
    "LLaMA-Factory's parts": TEAM
    | SETTINGS
    | {
        "tools": json.dumps(TOOLS),
        "messages": [
            *CHAT,
            {"role": "assistant", "content": [{"type": "tool_call", "value": json.dumps(MADE)}]},
            {"role": "tool", "content": [{"type": "text", "value": '{"sky": "rain"}'}]},
        ],
    },
}


@pytest.mark.parametrize("gateway", GATEWAYS)
@pytest.mark.parametrize("spelling", [name for name in SPELLINGS if name != "capitals"])
def test_an_agent_s_chat_is_the_same_from_each_gateway(tmp_path, gateway, spelling):
    (tmp_path / "log").write_bytes(SPELLINGS[spelling](GATEWAYS[gateway]).encode())
    request, _ = log = Log(tmp_path / "log", by=["team"])
    assert turns([request]) == [*BRIEF, "assistant: ", 'tool: {"sky": "rain"}']
    assert request.messages[2]["tool_calls"] == AGENT[2]["tool_calls"]
    assert request.fields == {"tools": TOOLS, "stop": ["."]}
    assert (request.max_tokens, request.labels, log.notes[1:]) == (20, ("red",), [])


def test_the_server_takes_each_gateway_s_chat_as_the_same_prompt(read, server):
    requests, _ = read(*GATEWAYS.values())
    encode = Client(server.url).encode_chat
    assert len({tuple(encode(each.messages, each.fields["tools"])) for each in requests}) == 1


def test_a_span_s_thoughts_are_kept_and_its_media_counted(read):
    thought = {"role": "assistant", "parts": [{"type": "reasoning", "content": "Hm."}]}
    parts = [
        {"type": "blob", "content": "AA=="},
        {"type": "uri"},
        {"type": "text", "content": "Hi"},
    ]
    (request,), notes = read(
        batch({"gen_ai.input.messages": [thought, {"role": "user", "parts": parts}]})
    )
    assert request.messages == [{"role": "assistant", "content": "", "reasoning": "Hm."}, HI]
    assert "images, audio or files: 1. The first: log, line 1, resourcespans[0]" in notes


@pytest.mark.parametrize("row", [{"type": "flight", "price": 3}, {"text": "A chunk", "page": 3}])
def test_a_tool_s_rows_are_not_taken_for_parts(read, row):
    result = {"role": "tool", "parts": [{"type": "tool_call_response", "response": [row]}]}
    requests, notes = read({"messages": [HI, result]})
    assert turns(requests) == ["user: Hi", f"tool: {json.dumps([row])}"]
    assert "without" not in notes
