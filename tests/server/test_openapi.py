import pytest
import schemathesis
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from jsonschema import Draft202012Validator

from probkv_vllm.options import Options
from tests.server.calls import BODIES, TEXT, get, post, refusal_of, report_of


@pytest.fixture(scope="module")
def schema(server):
    return get(server, "/openapi.json").json()


def validator(schema, name):
    root = {"$ref": f"#/components/schemas/{name}", "components": schema["components"]}
    return Draft202012Validator(root)


@pytest.mark.parametrize("route", [*BODIES, "/v1/chat/completions/batch", "/v1/messages"])
def test_each_request_has_the_field(schema, route):
    body = schema["paths"][route]["post"]["requestBody"]["content"]["application/json"]["schema"]
    request = schema["components"]["schemas"][body["$ref"].rpartition("/")[2]]
    assert request["properties"]["kv_compression"] == {"$ref": "#/components/schemas/KVCompression"}


@pytest.mark.parametrize("api", ["ChatCompletion", "Completion"])
@pytest.mark.parametrize("kind", ["Choice", "StreamChoice"])
def test_each_choice_has_the_report(schema, api, kind):
    choice = schema["components"]["schemas"][f"{api}Response{kind}"]
    assert choice["properties"]["kv_compression"] == {"$ref": "#/components/schemas/Report"}


def test_every_option_is_described(schema):
    assert schema["components"]["schemas"]["Options"]["properties"].keys() == (
        Options.model_fields.keys()
    )


@pytest.mark.parametrize(
    "value",
    [
        *(0.5, "50%", False, None, '{"budget": 9}', True, 75, [0.5]),
        {"Ratio": "0.5", "keep-last": None},
        {"ratio": 0.5, "correction": 0, "window": "ALL", "seed": "3"},
        {"ratio": 0.5, "evict_after_message": ["0", 0]},
        {"ratio": 0.5, "window": 0},
        {"ratio": 0.5, "scope": 3},
        {"max_entries": 63},
    ],
    ids=str,
)
def test_the_schema_and_the_server_agree(server, schema, value):
    accepted = post(server, "/v1/chat/completions", kv_compression=value).status_code == 200
    assert validator(schema, "KVCompression").is_valid(value) == accepted


@pytest.mark.parametrize("options", [{"ratio": 0.5, "report": "entries"}, {"budget": 5000}])
def test_a_report_matches_its_schema(server, schema, options):
    validator(schema, "Report").validate(server.generate(TEXT, options).report)


@pytest.mark.parametrize("mode", schemathesis.GenerationMode)
def test_generated_values_get_a_valid_report_or_our_own_400(server, schema, mode):
    field = schema["components"]["schemas"]["KVCompression"]
    body = {"required": True, "content": {"application/json": {"schema": field}}}
    operation = schemathesis.openapi.from_dict(
        {"openapi": "3.1.0", "paths": {"/field": {"post": {"requestBody": body, "responses": {}}}}}
    )["/field"]["POST"]

    @settings(max_examples=60, suppress_health_check=list(HealthCheck))
    @given(operation.as_strategy(generation_mode=mode), st.sampled_from(list(BODIES)))
    def check(case, route):
        assume(not isinstance(case.body, bytes))
        response = post(server, route, kv_compression=case.body)
        if response.status_code != 200:
            assert "kv_compression" in refusal_of(response)
            return
        assert mode is schemathesis.GenerationMode.POSITIVE
        if report := report_of(response):
            validator(schema, "Report").validate(report)

    check()
