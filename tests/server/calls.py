"""Requests that the frontend's tests share. The tiny models take one token for each byte."""

import json

import requests

TEXT = "The quick brown fox jumps over the lazy dog. " * 8
MESSAGES = [{"role": "user", "content": TEXT}]
# What each route needs to produce two tokens.
BODIES = {
    "/v1/completions": {"prompt": TEXT, "max_tokens": 2},
    "/v1/chat/completions": {"messages": MESSAGES, "max_tokens": 2},
    "/v1/responses": {"input": TEXT, "max_output_tokens": 2},
}
ANTHROPIC = {"messages": MESSAGES, "max_tokens": 2}


def post(server, route="/v1/completions", **fields):
    """Through `json.dumps`, which unlike `requests` will send a NaN."""
    body = {"model": server.model, "temperature": 0, **BODIES.get(route, {}), **fields}
    return post_text(server, route, json.dumps(body))


def post_text(server, route, text, kind="application/json"):
    headers = {"Authorization": f"Bearer {server.api_key}", "Content-Type": kind}
    return requests.post(server.url + route, data=text, headers=headers, timeout=300)


def get(server, route):
    return requests.get(server.url + route, timeout=60)


def report_of(response):
    assert response.status_code == 200, response.text
    body = response.json()
    return (body["choices"][0] if "choices" in body else body).get("kv_compression")


def refusal_of(response):
    assert response.status_code == 400, response.text
    return response.json()["error"]["message"]


def chat_report(server, messages, compression, **fields):
    route = "/v1/chat/completions"
    return report_of(post(server, route, messages=messages, kv_compression=compression, **fields))
