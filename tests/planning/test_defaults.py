"""What holds for any request, under any default and preset, on any engine."""

import json
from contextlib import suppress

from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from probkv_vllm.options import OptionError, ServerOptions
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.planning.admission import Admission
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.spans import count, within

GEOMETRY = Geometry(layers=2, kv_heads=2, head_size=8, block_size=16, itemsize=4, model_kv_heads=2)
AMOUNTS = [
    *({"ratio": ratio} for ratio in (0.3, 0.75, 0.99)),
    *(
        {"budget": 50},
        {"max_entries": 96},
        {"max_entries": 600},
        {"ratio": 0.5, "max_entries": 400},
    ),
]
OTHERS = {
    "preset": list(PRESETS),
    "proposal": ["h2o", "echo", "replay"],
    "sampler": ["top_k", "multinomial"],
    "window": [8, 64],
    "segment": [0, 64, 256],
    "evict_at": [-1, -20, "auto"],
    "evict_from": [20, 100],
    "keep_last": [0, 5, 200],
    "keep_roles": [["user"]],
    "min_prompt_tokens": [0, 500],
    "bits": [4],
}
ENGINES = [
    Capabilities(segment=512, longest_segment=1024, no_echo=no_echo, no_replay=no_replay)
    for no_echo, no_replay in [(None, None), (None, None), ("odd", None), ("odd", "recurrent")]
]
SPANS = [(), ((10, 25),), ((5, 20), (100, 500))]

PAIRS = [(name, value) for name, values in OTHERS.items() for value in values]
# All that do not ask for the prompt's end to be evicted.
SPARING = [
    (name, value)
    for name, value in PAIRS
    if name not in ("evict_at", "preset", "proposal")
    or value in ("auto", "documents", "echo", "compact")
]
thoroughly = settings(max_examples=400, suppress_health_check=list(HealthCheck))


class Case:
    def __init__(self, data, pairs=PAIRS):
        draw, others = data.draw, st.lists(st.sampled_from(pairs), max_size=2).map(dict)
        with_amount = st.builds(dict.__or__, st.sampled_from(AMOUNTS), others)
        config = {"default": draw(st.none() | with_amount), "presets": {"own": draw(with_amount)}}
        if pairs is PAIRS and draw(st.booleans()):
            config["presets"]["recent"] = draw(st.sampled_from(AMOUNTS)) | {"preset": "recent"}
        self.value = draw(with_amount | others | st.sampled_from([None, {"preset": "own"}]))
        self.tokens, self.exact = draw(st.integers(100, 3000)), draw(st.booleans())
        spans = st.sampled_from([within(each, 0, self.tokens) for each in SPANS])
        self.known = {"role_spans": draw(spans), "marked_spans": draw(spans)}
        self.plan = None
        with suppress(OptionError):
            self.server = ServerOptions.parse(config).on(draw(st.sampled_from(ENGINES)))
            self.plan = self.planned(self.value)
        assume(self.plan and self.plan.evictions)
        own = config["presets"]["own"] if self.value == {"preset": "own"} else self.value or {}
        self.sources = own, config["default"] or {}

    def planned(self, value):
        admission = Admission(self.server, GEOMETRY, blocks=10**6)

        def admit(asks):
            return admission.admit(asks[0].model_copy(update=self.known), self.tokens, 50)

        ask = self.server.ask(value, exact_prompt=self.exact, admit=admit)
        return ask and admission.stages(ask, self.tokens, 50).first

    @property
    def named_proposal(self):
        for source in self.sources:
            if source.keys() & {"proposal", "preset"}:
                return (PRESETS[source.get("preset", "balanced")].values | source)["proposal"]
        return "echo"


@thoroughly
@given(st.data())
def test_no_amount_evicts_the_prompts_end_unasked(data):
    case = Case(data, SPARING)
    question = min(128, (case.plan.options.max_entries or 256) // 2, case.tokens)
    for each in case.plan.evictions:
        covered = max(case.tokens - question, each.first), min(case.tokens, each.point)
        assert count(within(each.protected, *covered)) == max(covered[1] - covered[0], 0)


@thoroughly
@given(st.data())
def test_the_method_is_the_one_named_unless_the_reason_says_otherwise(data):
    case = Case(data)
    (used,) = {each.spec.proposal for each in case.plan.evictions}
    codes = {note.code for note in case.plan.notes}
    assert used == case.named_proposal or codes & {"method_changed", "unsuited_option"}


@thoroughly
@given(st.data())
def test_what_is_protected_fits_what_each_eviction_keeps(data):
    case = Case(data)
    for each in case.plan.evictions:
        first, point, spec = each.first, each.point, each.spec
        kept = {
            *range(first, point)[: spec.keep_first],
            *range(first, point)[::-1][: spec.keep_last],
        }
        kept |= {at for span in within(each.protected, first, point) for at in range(*span)}
        marked = within(case.known["marked_spans"], first, point)
        assert {at for span in marked for at in range(*span)} <= kept
        assert len(kept) <= each.keep <= point - first


@thoroughly
@given(st.data())
def test_a_reports_options_sent_back_give_the_same_plan(data):
    case = Case(data)
    again = case.planned(json.loads(case.plan.options.model_dump_json()))
    assert (again.options, again.evictions) == (case.plan.options, case.plan.evictions)
