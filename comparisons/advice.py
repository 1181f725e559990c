"""Whether other requests fall within the intervals of `probkv advise`, under its own config."""

import argparse
import json
import tempfile
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path

from probkv_vllm.options import FIELD
from probkv_vllm.tools.advice.agreement import Pair
from probkv_vllm.tools.advice.answers import Answer
from probkv_vllm.tools.advice.outcomes import Measure, Outcome
from probkv_vllm.tools.advice.replay import block_hashes, block_size
from probkv_vllm.tools.advice.verdict import bounds, percent
from probkv_vllm.tools.client import GREEDY, Client, Json
from probkv_vllm.tools.launch import serve
from probkv_vllm.tools.logs.kinds import shape
from probkv_vllm.tools.logs.log import Log
from probkv_vllm.tools.logs.sampling import Drawn, by_kind, sample
from probkv_vllm.tools.quality.intervals import Estimate

FIGURES = ("same", "memory_saved", "extra_prefill")
CLIENTS = 16


def answer(client: Client, size: int, drawn: Drawn, fields: Json) -> Answer:
    request = drawn.request
    body = request.fields | GREEDY | {"messages": request.messages, "return_token_ids": True}
    body |= {"max_tokens": request.max_tokens, **fields}
    response = client.post("/v1/chat/completions", body)
    (choice,), prompt = response["choices"], response["prompt_token_ids"]
    return Answer(
        request=drawn.position,
        digest="",
        setting="",
        text=choice["message"]["content"] or "",
        prompt_tokens=len(prompt),
        answer_tokens=len(choice["token_ids"]),
        blocks=block_hashes(prompt, size),
        report=choice.get(FIELD),
    )


def pair(client: Client, size: int, preset: str | None, drawn: Drawn) -> Pair:
    """As a client would ask: by the model's name alone."""
    model = f"{client.model}:{preset}" if preset else client.model
    served = answer(client, size, drawn, {"model": model})
    return Pair(answer(client, size, drawn, {FIELD: False}), served)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("advice", type=Path, help="advice.json")
    parser.add_argument("log", type=Path, help="other chats, each with its max_tokens")
    args, flags = parser.parse_known_args()
    advice = json.loads(args.advice.read_text())
    drawn = sample(Log(args.log), 400, 0, shape)
    with tempfile.NamedTemporaryFile("w", suffix=".yaml", buffering=1) as config:
        config.write(advice["verdict"]["config"])
        with serve(advice["model"], ["--config", config.name, *flags], backend=None) as url:
            size = block_size(client := Client(url))
            measure = Measure({each.position: each for each in drawn}, size, advice["overlap"])
            for kind in advice["kinds"]:
                ask = partial(pair, client, size, kind["preset"])
                with ThreadPool(CLIENTS) as pool:
                    pairs = pool.map(ask, by_kind(drawn)[kind["name"]], chunksize=1)
                compare(kind, measure.outcome("served", pairs))


def compare(kind: Json, served: Outcome) -> None:
    foretold = {each["setting"]: each for each in kind["outcomes"]}.get(kind["setting"])
    for name in FIGURES:
        expected, got = Estimate(*(foretold or kind["rerun"])[name]), getattr(served, name).value
        low, high = bounds(expected)
        place = "within" if low <= got <= high else "OUTSIDE"
        print(f"{kind['name']}, {name}: {got:.1%}, {place} {percent(expected)}", flush=True)


if __name__ == "__main__":
    main()
