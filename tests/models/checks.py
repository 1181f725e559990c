"""What every family must do. A subclass names one, and gets a server for it."""

import math
import random
import string
from functools import partial

import openai
import pytest
import torch

from tests.support import families, probes, replay, vision
from tests.support.models import SHAPE, random_tokens
from tests.support.options import recent
from tests.support.servers import all_at_once

ENTRIES = {"report": "entries"}
BALANCED = {"ratio": 0.6, **ENTRIES, "evict_at": -1}
COMPACT = {"preset": "compact", **ENTRIES, "evict_at": -1}
# So that the weights give the scores away.
UNCAPPED = BALANCED | {"max_weight": 1e30, "window_mix": 0, "keep_last": 0}
GROWING = {"ratio": 0.6, **ENTRIES, "evict_at": "auto", "evict_generated": True}
CAPPED = {"max_entries": 128, "evict_to": 60, "keep_prompt": False, **ENTRIES, "evict_at": -1}


class Text:
    family: str
    arguments = ()
    dtype = "float32"
    block_size = 16
    step = 104
    replays = True

    @pytest.fixture(scope="class")
    @classmethod
    def api(cls, start, tmp_path_factory):
        model = families.save(cls.family, tmp_path_factory.mktemp(cls.family))
        with start(cls.family, model, *cls.arguments, dtype=cls.dtype, step=cls.step) as server:
            yield server

    def only_full_layers(self, api):
        config = replay.load(api.model).config.get_text_config()
        return len(replay.full_layers(config)) == config.num_hidden_layers

    def assert_matches(self, api, prompt, answer, reports=None, **inputs):
        """In bfloat16, within what transformers' own two precisions differ by."""
        tolerance = replay.TOLERANCE
        if self.dtype == "bfloat16":
            asked = api.model, prompt + answer.tokens[:-1], (), len(answer.tokens)
            narrow = replay.next_logprobs(*asked, dtype=torch.bfloat16, **inputs)
            tolerance = (narrow - replay.next_logprobs(*asked, **inputs)).abs().max().item()
        replay.assert_matches(api.model, prompt, answer, reports, tolerance, **inputs)

    def assert_scored(self, api, prompt, answer, images=()):
        """In bfloat16 the scores are too coarse to compare."""
        if self.dtype == "float32":
            probes.assert_served(api.model, prompt, answer.report, images)

    def test_plain_answer_matches_transformers_and_again_from_the_prefix_cache(self, api):
        prompt = random_tokens(250, seed=1)
        self.assert_matches(api, prompt, api.generate(prompt, None, 50))
        hits = api.metric("vllm:prefix_cache_hits_total")
        self.assert_matches(api, prompt, api.generate(prompt))
        assert api.metric("vllm:prefix_cache_hits_total") >= hits + 192

    def test_segments_match_transformers_masked_to_the_reported_entries(self, api):
        prompt = random_tokens(310, seed=2)
        answer = api.generate(prompt, UNCAPPED, 50)
        report = answer.report
        assert report["options"]["proposal"] == "echo"
        assert report["evictions"] == math.ceil(report["tokens"] / 96) >= 3
        self.assert_scored(api, prompt, answer)
        self.assert_matches(api, prompt, answer)
        with pytest.raises(AssertionError):
            self.assert_matches(api, prompt, answer, [])

    def test_quantised_arenas_match_transformers_given_their_codes(self, api):
        if self.dtype != "float32":
            pytest.skip("in bfloat16, the reference's entries differ by more than a step")
        replay.assert_quantised_matches(api, random_tokens(230, seed=21), COMPACT)

    def test_report_counts_the_full_layers_alone(self, api):
        report = api.generate(random_tokens(193, seed=3), recent(0.75, report="heads"), 1).report
        config = replay.load(api.model).config.get_text_config()
        layers, heads = len(replay.full_layers(config)), config.num_key_value_heads
        assert [len(layer) for layer in report["kept_per_head"]] == [heads] * layers
        assert report["entries_before"] == 4 * report["entries_kept"] == 192 * layers * heads
        assert report["blocks_before"] == 192 // self.block_size > 2 * report["blocks_after"] - 1

    def test_replay_matches_transformers_or_is_refused(self, api):
        prompt, options = random_tokens(230, seed=4), UNCAPPED | {"preset": "documents"}
        if self.replays:
            answer = api.generate(prompt, options)
            self.assert_scored(api, prompt, answer)
            self.assert_matches(api, prompt, answer)
        else:
            with pytest.raises(openai.BadRequestError, match="replay"):
                api.generate(prompt, options)

    def test_eviction_between_two_points_inside_blocks(self, api):
        """Other layers go on only from the end of a block, so beside them it ends there."""
        prompt = random_tokens(260, seed=5)
        answer = api.generate(prompt, recent(0.7, evict_from=20, evict_at=203, **ENTRIES))
        assert answer.report["tokens"] == (203 if self.only_full_layers(api) else 192)
        self.assert_matches(api, prompt, answer)

    def test_cap_evicts_in_prefill_and_in_decode(self, api):
        prompt = random_tokens(180, seed=6)
        answer = api.generate(prompt, CAPPED, 30)
        reports = replay.every_eviction(api, prompt, answer, CAPPED, [128, 196])
        self.assert_matches(api, prompt, answer, reports)

    def test_an_answer_that_passes_a_border_goes_back_one_segment(self, api):
        prompt = random_tokens(630, seed=22)
        answer = api.generate(prompt, GROWING, 30)
        assert (answer.report["tokens"], answer.report["evictions"]) == (384, 4)
        replay.assert_last_stage_matches(api, prompt, answer, self.assert_matches)

    def test_second_question_reuses_the_documents_arenas(self, api):
        document, options = random_tokens(200, seed=7), BALANCED | {"evict_at": 192}
        prompts = [document + random_tokens(30, seed=seed) for seed in (8, 9)]
        first, second = (api.generate(prompt, options) for prompt in prompts)
        assert (first.report["reused_tokens"], second.report["reused_tokens"]) == (0, 192)
        assert second.report["positions"] == first.report["positions"]
        self.assert_matches(api, prompts[1], second)

    @pytest.mark.parametrize("options", [BALANCED, CAPPED], ids=["segments", "cap"])
    def test_plain_request_after_a_compressed_one_is_exact(self, api, options):
        """It goes on from that one's answer, so every block of that one is there to be found."""
        prompt = random_tokens(280, seed=10 + len(options))
        longer = prompt + api.generate(prompt, options, 30).tokens
        self.assert_matches(api, longer, api.generate(longer))

    def test_compressed_request_after_a_plain_one_is_exact_too(self, api):
        prompt = random_tokens(300, seed=20)
        api.generate(prompt)
        self.assert_matches(api, prompt, api.generate(prompt, BALANCED))

    def test_a_crowd_is_answered_and_the_blocks_come_back(self, api):
        kinds = [None, BALANCED, recent(0.5, **ENTRIES)]
        prompts = [random_tokens(130 + 17 * i, seed=30 + i % 4) for i in range(9)]
        answers = all_at_once(9, lambda i: api.generate(prompts[i], kinds[i % 3], 40))
        for prompt, answer in zip(prompts, answers, strict=True):
            self.assert_matches(api, prompt, answer)
        assert api.usage_when_idle() == 0
        assert api.post("/reset_prefix_cache").ok


class Images(Text):
    arguments = ('--limit-mm-per-prompt={"image": 2, "video": 0}',)
    bidirectional = False

    def ask(self, api, parts, compression=None, before=(), scored=False):
        """Check the answer to a user's `parts`, of which a number is an image's seed."""
        messages = [
            (role, [part if isinstance(part, str) else vision.image(part) for part in content])
            for role, content in (*before, ("user", parts))
        ]
        images = [part for _, content in messages for part in content if not isinstance(part, str)]
        prompt, answer = api.chat(messages, compression)
        if self.bidirectional and answer.report:
            answer.report["borders"] = self.moved_borders(api, prompt, answer.report)
        if scored:
            self.assert_scored(api, prompt, answer, images)
        self.assert_matches(api, prompt, answer, images=images)
        return prompt, answer.report

    def moved_borders(self, api, prompt, report):
        """One that falls in an image moves to the last end of a block before it."""
        spans = replay.image_spans(api.model, prompt)
        inside = {position for span in spans for position in range(span.start + 1, span.stop)}
        *borders, point = replay.borders(report)
        stops = [stop for stop in range(0, point, self.block_size) if stop not in inside]
        return [*(max(stop for stop in stops if stop <= border) for border in borders), point]

    def test_images_match_transformers(self, api):
        """The first lies across the end of a step's tokens."""
        self.ask(api, ["a" * (self.step - 24), 0, "and", 1, "What differs?"])

    def test_entries_of_images_are_scored_and_evicted_like_any_others(self, api):
        """The first border falls in the first image, and the second image lies inside a segment."""
        _, report = self.ask(api, [words(70), 2, words(10), 3, words(90)], UNCAPPED, scored=True)
        assert report["evictions"] >= 3
        assert report["ratio"] == pytest.approx(0.6, abs=0.02)

    def test_two_images_with_the_same_text_never_share_an_arena(self, api):
        """Where it may, the eviction ends in the image's first block, which has no hash yet."""
        options = recent(0.5, evict_at=110 if self.only_full_layers(api) else 192, **ENTRIES)
        reports = [self.ask(api, ["g" * 92, seed, "h" * 70], options)[1] for seed in (5, 6, 5)]
        assert [report["reused"] for report in reports] == [False, False, True]

    def test_second_question_reuses_an_images_arenas(self, api):
        options = BALANCED | {"evict_at": 192}
        reports = [self.ask(api, [7, words(170), last], options)[1] for last in ("Who?", "Why?")]
        assert [report["reused_tokens"] for report in reports] == [0, 192]

    def test_places_in_a_chat_are_found_beyond_its_images(self, api):
        before = [("system", [8, words(30)]), ("user", [words(150), 9]), ("assistant", [words(20)])]
        options = recent(0.5, evict_after_message=[-1, 0], keep_roles=["assistant"], **ENTRIES)
        prompt, report = self.ask(api, [words(100), "~" * 40], options, before)

        ends = [i for i, token in enumerate(prompt) if token == SHAPE["eos_token_id"]]
        point, size = ends[3] - 40, self.block_size
        assert report["start"] == math.ceil(ends[0] / size) * size
        assert report["tokens"] == (point if self.only_full_layers(api) else point // size * size)
        for layer in report["positions"]:
            assert all({*range(ends[2] - 20, ends[2])} <= {*head} for head in layer)

    def test_an_answer_that_passes_a_border_encodes_its_image_again(self, api):
        image = vision.image(10)
        prompt, answer = api.chat([("user", [image, words(430)])], GROWING, 110)
        assert len(prompt) < 544 and answer.report["tokens"] == 288
        check = partial(self.assert_matches, images=[image])
        replay.assert_last_stage_matches(api, prompt, answer, check)

    def test_replay_is_refused_for_a_prompt_with_an_image(self, api):
        with pytest.raises(openai.BadRequestError, match="replay"):
            self.ask(api, [0, words(150)], BALANCED | {"preset": "documents"})


def words(length):
    return "".join(random.Random(length).choices(string.ascii_letters, k=length))
