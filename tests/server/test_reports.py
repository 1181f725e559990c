import pytest

from probkv_vllm.protocol.report import Report
from tests.server.calls import BODIES, MESSAGES, TEXT, post, report_of

HALF = {"kv_compression": {"ratio": 0.5, "evict_at": -1}, "ignore_eos": True}


@pytest.mark.parametrize("route", BODIES)
def test_the_flag_alone_compresses(server, route):
    report = report_of(post(server, route, kv_compression={"ratio": 0.75}))
    assert Report.model_validate(report).applied
    assert report["ratio"] == pytest.approx(0.75, abs=0.01)
    assert report["blocks_after"] < report["blocks_before"] / 2
    assert report["samples"] is None


@pytest.mark.parametrize("route", BODIES)
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("field", [{}, {"kv_compression": None}, {"kv_compression": False}])
def test_a_plain_request_has_no_report(server, route, stream, field):
    response = post(server, route, stream=stream, **field)
    assert response.status_code == 200
    assert "kv_compression" not in response.text


@pytest.mark.parametrize("route", BODIES)
@pytest.mark.parametrize("stream", [False, True])
def test_the_engines_update_stays_inside(server, route, stream):
    text = post(server, route, stream=stream, kv_compression=0.5).text
    assert text.count('"kv_compression"') == 1
    assert "probkv_update" not in text


@pytest.mark.parametrize("stream", [False, True])
def test_each_choice_of_each_prompt_has_its_own_report(server, stream):
    lengths = [200, 100, 120]
    answer = server.client.completions.create(
        model=server.model,
        prompt=[TEXT[:length] for length in lengths],
        n=2,
        max_tokens=4,
        echo=True,
        stream=stream,
        extra_body=HALF,
    )
    choices = [chunk.choices[0] for chunk in answer] if stream else answer.choices
    assert all(("kv_compression" in c.model_extra) == bool(c.finish_reason) for c in choices)
    points = {c.index: c.kv_compression["tokens"] for c in choices if c.finish_reason}
    assert points == {index: lengths[index // 2] - 1 for index in range(6)}


def test_a_chat_stream_reports_on_the_chunks_that_finish(server):
    chunks = list(
        server.client.chat.completions.create(
            model=server.model,
            messages=MESSAGES,
            n=2,
            max_tokens=6,
            stream=True,
            stream_options={"include_usage": True},
            extra_body=HALF,
        )
    )
    choices = [choice for chunk in chunks for choice in chunk.choices]
    reporting = [choice for choice in choices if "kv_compression" in choice.model_extra]
    assert reporting == [choice for choice in choices if choice.finish_reason]
    assert sorted(choice.index for choice in reporting) == [0, 1]
    assert chunks[-1].usage.completion_tokens == 12


def test_a_responses_stream_reports_in_its_last_event(server):
    *_, last = server.client.responses.create(
        model=server.model, input=TEXT, max_output_tokens=4, stream=True, extra_body=HALF
    )
    assert last.response.kv_compression["tokens"] == last.response.usage.input_tokens - 1


@pytest.mark.parametrize("stream", [False, True])
def test_a_stop_string_does_not_lose_the_report(server, stream):
    only_a = server.post("/tokenize", {"prompt": "a"}).json()["tokens"]
    answer = server.client.completions.create(
        model=server.model,
        prompt=TEXT,
        max_tokens=50,
        stop="aaa",
        stream=stream,
        extra_body=HALF | {"allowed_token_ids": only_a},
    )
    choice = (list(answer)[-1] if stream else answer).choices[0]
    assert (choice.stop_reason, choice.kv_compression["applied"]) == ("aaa", True)


@pytest.mark.parametrize("stream", [False, True])
def test_a_tool_call_has_a_report(server, stream):
    # A random model would pad its JSON for ever.
    blanks = server.post("/tokenize", {"prompt": " \t\r\n"}).json()["tokens"]
    parameters = {"type": "object", "properties": {}, "additionalProperties": False}
    ping = {"name": "ping", "parameters": parameters, "strict": True}
    answer = server.client.chat.completions.create(
        model=server.model,
        messages=MESSAGES,
        tools=[{"type": "function", "function": ping}],
        tool_choice={"type": "function", "function": {"name": "ping"}},
        logit_bias=dict.fromkeys(blanks, -100),
        max_tokens=120,
        temperature=0,
        stream=stream,
        extra_body={"kv_compression": 0.5},
    )
    choices = [chunk.choices[0] for chunk in answer] if stream else answer.choices
    assert any((choice.delta if stream else choice.message).tool_calls for choice in choices)
    assert choices[-1].kv_compression["applied"]


def test_each_conversation_of_a_batch_has_its_own_report(server):
    conversations = [[{"role": "user", "content": TEXT[:length]}] for length in (100, 300)]
    response = post(
        server, "/v1/chat/completions/batch", messages=conversations, max_tokens=2, **HALF
    )
    short, long = (choice["kv_compression"]["tokens"] for choice in response.json()["choices"])
    assert long - short == 200


def test_the_report_is_the_last_evictions(server):
    report = server.generate(TEXT[:40], {"max_entries": 64}, max_tokens=60).report
    assert (report["evictions"], report["tokens"]) == (3, 96)


def test_each_level_of_detail_adds_to_the_last(server):
    summary, heads, entries = (
        server.generate(TEXT, {"ratio": 0.5, "report": level}).report
        for level in ("summary", "heads", "entries")
    )
    assert heads.keys() - summary.keys() == {"kept_per_head"}
    assert entries.keys() - heads.keys() == {"positions", "counts", "log_weights"}
    assert [list(map(len, layer)) for layer in entries["positions"]] == entries["kept_per_head"]


def test_a_reports_options_can_be_sent_back(server):
    first = server.generate(TEXT, {"budget": 20, "preset": "topk_snapkv", "report": "entries"})
    again = server.generate(TEXT, first.report["options"])
    assert again.report["options"] == first.report["options"]
    assert again.report["positions"] == first.report["positions"]


@pytest.mark.parametrize("route", BODIES)
def test_vllm_xargs_may_carry_the_field(server, route):
    response = post(server, route, vllm_xargs={"kv_compression": '{"budget": 50}'})
    assert report_of(response)["options"]["budget"] == 50


@pytest.mark.parametrize("route", BODIES)
def test_true_in_vllm_xargs_is_not_taken_for_a_ratio_of_one(server, route):
    response = post(server, route, vllm_xargs={"kv_compression": True})
    assert report_of(response)["options"]["preset"] == "compact"
    assert post(server, route, vllm_xargs={"kv_compression": 1.0}).status_code == 400


def test_sagemakers_route_reports(server):
    response = post(server, "/invocations", prompt=TEXT, max_tokens=2, **HALF)
    assert report_of(response)["applied"]
