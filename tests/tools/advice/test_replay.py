"""What `advise` measures is what a server with that default would do."""

from contextlib import ExitStack

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from probkv_vllm.options import FIELD, OptionError, ServerOptions
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.planning.admission import Admission
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.planners import plan
from probkv_vllm.tools.advice.answers import Answer
from probkv_vllm.tools.advice.candidates import Candidate, accepted, over
from probkv_vllm.tools.advice.memory import Cache
from probkv_vllm.tools.advice.replay import block_hashes
from probkv_vllm.tools.client import Client, Generation, Refusal
from probkv_vllm.tools.methods import DefaultRatios, trials
from tests.support.models import random_tokens

GEOMETRY = Geometry(layers=2, kv_heads=2, head_size=32, block_size=16, itemsize=4, model_kv_heads=2)
POOL_BLOCKS = 4096


class Planner:
    """A server's own resolution, admission and plan, with no model."""

    def __init__(self, default, engine):
        self.server = ServerOptions.parse({"default": default}).on(engine)

    def answer(self, compression, tokens, system=0):
        admission = Admission(self.server, GEOMETRY, POOL_BLOCKS)

        def admitted(asks):
            ask = asks[0].model_copy(update={"system_tokens": system})
            return admission.admit(ask, tokens, 300)

        try:
            ask = self.server.ask(compression, admit=admitted)
        except OptionError as error:
            raise Refusal(error) from None
        if ask is None:
            return {"evictions": []}
        planned = plan(ask, tokens, 300, GEOMETRY)
        evictions = [planned.evictions[number] for number in range(len(planned.evictions))]
        report = {"applied": bool(evictions), "options": planned.options.model_dump()}
        report |= {"start": planned.start, "tokens": evictions[-1].point if evictions else 0}
        report["reason_code"] = planned.notes[0].code if planned.notes else None
        return {FIELD: report, "evictions": evictions}

    def encode(self, text):
        return [0, 0]

    def generate(self, prompt, compression, max_tokens):
        return Generation("", [], self.answer(compression, len(prompt))[FIELD])


METHODS = [
    "compact",
    "compact,bits=unset",
    "compact,budget=200",
    "compact,max_entries=128",
    "balanced",
    "documents,bits=4",
    "documents,segment=128",
    "recent",
    "topk_snapkv",
    "balanced,budget=200",
    "balanced,max_entries=128",
    "balanced,min_prompt_tokens=100",
    "balanced,keep_roles=user",
    "recent,keep_last=100",
]


@pytest.mark.parametrize("method", METHODS)
@given(
    tokens=st.integers(2, 3000),
    system=st.sampled_from([0, 0.3, 0.9]),
    no_echo=st.sampled_from([None, "the model has no rotary positions"]),
    no_replay=st.sampled_from([None, "it is recurrent"]),
    present=st.sampled_from(
        [None, True, 0.9, {"budget": 9, "evict_from": 99, "seed": 3, "pooling": 5, "bits": 4}]
    ),
)
def test_a_candidate_evicts_as_that_default_would(
    method, tokens, system, no_echo, no_replay, present
):
    assume(not (no_replay and "documents" in method))
    engine = Capabilities(segment=512, no_echo=no_echo, no_replay=no_replay)
    system = int(system * tokens)
    today = Planner(present, engine)
    candidate = Candidate.on(today, *trials([method], DefaultRatios(["0.5"])))
    measured = candidate.serve(lambda compression: today.answer(compression, tokens, system))
    served = Planner(candidate.default, engine).answer(None, tokens, system)
    assert measured["evictions"] == served["evictions"]


@pytest.mark.parametrize("method", METHODS)
def test_a_preset_does_what_it_did_as_a_candidate_beside_any_default(method):
    engine = Capabilities(segment=512)
    measured, *defaults = (
        Candidate.on(Planner(None, engine), *trials([each], DefaultRatios(["0.5"]))).default
        for each in (method, *METHODS)
    )
    alone = ServerOptions.parse({"default": measured}).on(engine).ask(None)
    for default in defaults:
        config = {"default": default, "presets": {"own": over(default, measured)}}
        assert ServerOptions.parse(config).on(engine).ask(None, "own").options == alone.options


def test_only_a_method_that_the_user_did_not_name_may_be_left_out():
    server = Planner(None, Capabilities(segment=512, no_replay="it is recurrent"))
    chosen = trials(["compact", "documents"], ["0.5"])

    (kept,), (note,) = accepted(server, chosen, optional=True)
    assert kept.name == "compact at ratio 0.5"
    assert "documents at ratio 0.5" in note and "it is recurrent" in note
    for tried, optional in ((chosen, False), (chosen[1:], True)):
        with pytest.raises(Refusal, match="it is recurrent"):
            accepted(server, tried, optional)


@pytest.mark.parametrize(("tokens", "applied"), [(1200, False), (1300, True)])
def test_a_candidate_answers_as_a_real_default_does(default_server, tokens, applied):
    client, prompt = Client(default_server.url), random_tokens(tokens, seed=tokens)
    candidate = Candidate.on(client, *trials(["balanced"], ["0.75"]))

    def send(compression):
        salt = {"cache_salt": str(compression is None)}
        return client.complete(prompt, compression, max_tokens=6, **salt)

    measured, served = candidate.serve(send), send(None)
    assert measured["text"] == served["text"]
    assert measured[FIELD]["applied"] == served[FIELD]["applied"] == applied
    assert measured[FIELD]["entries_kept"] == served[FIELD]["entries_kept"]


@pytest.mark.parametrize(
    "options",
    [
        {"ratio": 0.5, "segment": 256, "evict_at": "auto", "evict_from": 100},
        {"ratio": 0.5, "preset": "recent"},
        {"preset": "compact", "segment": 256, "evict_at": "auto"},
    ],
)
def test_the_saving_and_the_prefill_are_what_the_server_s_metrics_show(default_server, options):
    """Three questions on one document, of which one ends a segment later, and another document."""
    document = random_tokens(700, seed=71)
    prompts = [document + random_tokens(size, seed=size) for size in (30, 40, 90)]
    prompts.append(random_tokens(600, seed=72))
    plain, packed, saved = Cache(16), Cache(16), 0
    salt = {"cache_salt": str(options)}
    for number, prompt in enumerate(prompts):
        sizes = {"request": number, "prompt_tokens": len(prompt), "answer_tokens": 1}
        answer, hashes = Answer(digest="", setting="", text="", **sizes), block_hashes(prompt, 16)
        (before,) = default_server.metrics("vllm:prompt_tokens_cached_total")
        saved += plain.add(answer, hashes).blocks
        answer.report = default_server.generate(prompt, options, max_tokens=1, **salt).report
        cost = packed.add(answer, hashes)
        saved -= cost.blocks
        (after,) = default_server.metrics("vllm:prompt_tokens_cached_total")
        # Without probes it may hit blocks that an eviction has freed, unless the pool needs them.
        hits = 0 if options.get("preset") == "recent" else after - before
        assert cost.prefill == len(prompt) - hits
    default_server.usage_when_idle()

    def blocks_held(compression):
        body = {"max_tokens": 5000, "ignore_eos": True, "stream": True, FIELD: compression}
        (before,) = default_server.metrics("vllm:generation_tokens_total")
        with ExitStack() as streams:
            started = []
            for prompt in prompts:
                response = default_server.post(
                    "/v1/completions", body | {"prompt": prompt}, stream=True
                )
                started.append(streams.enter_context(response).iter_lines())
                next(started[-1])
            usage, generated = default_server.metrics(
                "vllm:kv_cache_usage_perc", "vllm:generation_tokens_total"
            )
        default_server.usage_when_idle()
        return usage * POOL_BLOCKS - (generated - before) / 16

    # Each of the four requests is somewhere in its last block.
    assert saved == pytest.approx(blocks_held(False) - blocks_held(options), abs=4)


@pytest.mark.parametrize(
    ("method", "prompt_tokens", "answer_tokens", "again"),
    [("balanced", 600, 1, 0), ("documents", 600, 1, 256), ("balanced", 300, 230, 512)],
)
def test_replay_and_going_back_prefill_a_segment_again(
    default_server, method, prompt_tokens, answer_tokens, again
):
    options = {"preset": method, "ratio": 0.5, "segment": 256, "evict_at": "auto"}
    options |= {"evict_generated": True}
    prompt = random_tokens(prompt_tokens, seed=5)
    report = default_server.generate(prompt, options, max_tokens=answer_tokens).report
    sizes = {"prompt_tokens": prompt_tokens, "answer_tokens": answer_tokens}
    answer = Answer(request=0, digest="", setting="", text="", report=report, **sizes)
    assert report["tokens"] == 256
    assert Cache(16).add(answer, block_hashes(prompt, 16)).prefill == prompt_tokens + again
