"""What is protected, under the chat templates and tokenizers that models really have."""

import time

import pytest
from vllm import EngineArgs
from vllm.renderers import ChatParams, TokenizeParams, renderer_from_config

from probkv_vllm.options import Ask, Options
from probkv_vllm.server import compat, conversation
from tests.support import families, vision

MARK = {"kv_compression": False}
RULES, QUESTION = "Obey these rules.", "What is the code? " * 4
TOOLS = [{"type": "function", "function": {"name": "ping", "description": "Pings."}}]
CALL = {"id": "1", "type": "function", "function": {"name": "ping", "arguments": "{}"}}


def said(role, content, **more):
    return {"role": role, "content": content, **more}


def text(words, **more):
    return {"type": "text", "text": words, **more}


def each(body, only="true"):
    return f"{{% for m in messages if {only} %}}{body}{{% endfor %}}"


CHAT = [said("system", RULES), said("user", QUESTION), said("assistant", "7"), said("user", "Why?")]
TURN = "[{{ m.role }}]{{ m.content }};"
PLAIN, OTHERS = each(TURN), each(TURN, "m.role != 'system'")


def with_last_turn(extra):
    return each(f"{{% if loop.last %}}{extra}{{% endif %}}{TURN}", "m.role != 'system'")


def renderer_of(model, **arguments):
    compat.install()
    config = EngineArgs(model=model, attention_backend="probkv", **arguments).create_engine_config()
    return renderer_from_config(config)


@pytest.fixture(scope="module")
def renderer(tiny_llama):
    return renderer_of(tiny_llama)


def locate(renderer, messages, template=PLAIN, cut=None, options=None, **template_arguments):
    """The located `Ask`, and each of the prompt's tokens as text. `cut` is a side and a size."""
    side, size = cut or (None, None)
    chat = ChatParams(template, chat_template_kwargs={"tokenize": False} | template_arguments)
    limits = TokenizeParams(None, truncate_prompt_tokens=size, truncation_side=side)
    _, (prompt,) = renderer.render_chat([messages], chat, limits)
    ask = conversation.located(Ask(options=Options(ratio=0.5, **options or {})), prompt)
    return ask, [renderer.tokenizer.decode(token) for token in prompt["prompt_token_ids"]]


def left_whole(*arguments, **settings):
    ask, tokens = locate(*arguments, **settings)
    assert ask.unprotectable is None
    return "".join(tokens[: ask.system_tokens])


def marked(*arguments, **settings):
    ask, tokens = locate(*arguments, **settings)
    assert ask.unprotectable is None
    return ["".join(tokens[first:end]) for first, end in ask.marked_spans]


SYSTEM = "messages[0].content"
SYSTEM_TEMPLATES = {
    "plain": (PLAIN, f"[system]{RULES}"),
    "dropped": (OTHERS, ""),
    "rewritten": (f"{{{{ {SYSTEM} | lower }}}}|{OTHERS}", RULES.lower()),
    "shortened": (f"{{{{ {SYSTEM}[:10] }}}}|{OTHERS}", RULES[:10]),
    "in the first turn": (
        each(
            f"[{{{{ m.role }}}}]{{{{ {SYSTEM} if loop.first }}}} {{{{ m.content }}}}",
            "m != messages[0]",
        ),
        f"[user]{RULES}",
    ),
    "rewritten in the last turn": (
        with_last_turn(f"{{{{ {SYSTEM} | upper }}}}"),
        f"[user]{QUESTION};[assistant]7;{RULES.upper()}",
    ),
    "read again later": (f"{PLAIN}{{{{ 'Yes' if 'rules' in {SYSTEM} }}}}", f"[system]{RULES}"),
}


@pytest.mark.parametrize("name", SYSTEM_TEMPLATES)
@pytest.mark.parametrize("tokenize", [False, True], ids=["text", "ids"])
def test_all_that_a_template_makes_of_the_system_prompt_stays_whole(renderer, name, tokenize):
    template, whole = SYSTEM_TEMPLATES[name]
    assert left_whole(renderer, CHAT, template, tokenize=tokenize) == whole


@pytest.mark.parametrize("last", "01e")
def test_a_shortened_system_prompt_stays_whole_whatever_it_ends_with(renderer, last):
    messages = [said("system", f"The code {last} is secret."), *CHAT[1:]]
    assert left_whole(renderer, messages, SYSTEM_TEMPLATES["shortened"][0]) == f"The code {last}"


def test_a_second_system_message_that_is_dropped_leaves_the_first_protected(renderer):
    messages = [CHAT[0], said("system", "More."), *CHAT[1:]]
    assert left_whole(renderer, messages, f"{{{{ {SYSTEM} }}}}|{OTHERS}") == RULES


@pytest.mark.parametrize("content", ["", []])
def test_an_empty_system_message_needs_no_protection(renderer, content):
    empty = said("system", content)
    assert left_whole(renderer, [empty, *CHAT[1:]]) == ""
    assert left_whole(renderer, [CHAT[0], empty, *CHAT[1:]]) == f"[system]{RULES}"


@pytest.mark.parametrize("tokenize", [False, True], ids=["text", "ids"])
def test_what_truncation_leaves_of_the_system_prompt_stays_whole(renderer, tokenize):
    size = len(locate(renderer, CHAT)[1])

    def after(*cut):
        return left_whole(renderer, CHAT, cut=cut, tokenize=tokenize)

    assert after("left", size - len("[system]Obey ")) == "these rules."
    assert after("left", 30) == ""
    assert after("left", size + 1) == after("right", 60) == f"[system]{RULES}"
    assert after("right", 12) == "[system]Obey"


NAMES = "{% for tool in tools or [] %}({{ tool.function.name }}: a tool){% endfor %}"


@pytest.mark.parametrize(
    ("template", "last_words"),
    [
        (NAMES + PLAIN, f"{RULES};[user]"),
        (with_last_turn(NAMES), "7;(ping: a tool)"),
        (NAMES + with_last_turn(f"{{{{ {SYSTEM} }}}}"), f"7;{RULES}"),
        (NAMES + each("{{ m.content | lower }};"), RULES.lower()),
    ],
    ids=["first", "tools last", "system last", "rewritten"],
)
def test_tools_and_the_system_prompt_stay_whole_wherever_they_go(renderer, template, last_words):
    assert left_whole(renderer, CHAT, template, tools=TOOLS).endswith(last_words)


def test_a_template_that_refuses_a_marker_stops_eviction_but_not_the_request(renderer):
    template = each("{{ raise_exception('Too long.') if m.content | length > 20 }}" + TURN)
    for messages in ([CHAT[0], CHAT[3]], [CHAT[3] | MARK]):
        assert "Nothing was evicted" in locate(renderer, messages, template)[0].unprotectable


def test_the_template_never_sees_a_mark_and_the_caller_keeps_it(renderer):
    def chat(mark):
        return [said("assistant", [text("Hi", **mark)], tool_calls=[CALL | mark], **mark)]

    template = each("{% for part in m.content %}{{ part | tojson }}{% endfor %}{{ m | tojson }}")
    unmarked = locate(renderer, chat({}), template)[1]
    for mark in (MARK, {"kv_compression": None}):
        messages = chat(mark)
        assert locate(renderer, messages, template)[1] == unmarked
        assert messages[0]["content"] == [text("Hi", **mark)]


def test_marks_are_found_in_order_beside_roles(renderer):
    parts = [text("one", **MARK), text("two"), text(" three\n", **MARK)]
    messages = [CHAT[0], said("user", parts), CHAT[2], CHAT[3] | MARK]
    options = {"keep_roles": ("assistant",)}
    assert marked(renderer, messages, options=options) == ["one", "three", "Why?"]
    assert len(locate(renderer, messages, options=options)[0].role_spans) == 1


def test_a_marked_message_takes_in_its_reasoning_and_its_calls(renderer):
    template = each("{{ m.reasoning }}|{{ m.content }}|{{ m.tool_calls | length }};")
    answer = said("assistant", "Wait.", reasoning="Hm.", tool_calls=[CALL], **MARK)
    assert marked(renderer, [CHAT[3], answer, CHAT[3]], template) == ["|0;Hm.|Wait.|1;|"]


def test_a_switch_in_the_system_prompt_does_not_hide_a_mark(renderer):
    """As SmolLM3's template does, this one takes the switch out and trims what is left."""
    template = f"{{{{ {SYSTEM}.replace('/no_think', '').rstrip() }}}}{OTHERS}"
    messages = [said("system", f"{RULES} /no_think"), CHAT[3] | MARK]
    assert marked(renderer, messages, template) == ["Why?"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"template": each(TURN, "m.role != 'assistant'")}, "leaves out"),
        ({"template": each("{{ m.content | lower }}")}, "rewrites"),
        ({"tokenize": True}, "not rendered as text"),
        ({"cut": ("left", 40)}, "truncated"),
    ],
)
def test_a_mark_that_cannot_be_found_stops_eviction(renderer, settings, words):
    ask, _ = locate(renderer, [CHAT[1], CHAT[2] | MARK, CHAT[3]], **settings)
    assert words in ask.unprotectable


def test_a_slow_tokenizer_stops_eviction_only_for_marks(renderer, monkeypatch):
    monkeypatch.setattr(type(renderer.tokenizer), "is_fast", False)
    assert left_whole(renderer, CHAT) == f"[system]{RULES}"
    assert "fast tokenizer" in locate(renderer, [CHAT[1] | MARK])[0].unprotectable


def test_a_long_chat_takes_one_more_rendering_and_linear_time(renderer, monkeypatch):
    def seconds(count):
        messages = [said("user", "a", **MARK), said("assistant", "b")] * (count // 2)
        before = time.process_time()
        ask, _ = locate(
            renderer,
            messages,
            "{{ messages | map(attribute='content') | join(',') }}",
            options={"keep_roles": ("assistant",)},
        )
        assert len(ask.marked_spans) == len(ask.role_spans) == count // 2
        return time.process_time() - before

    renderings, render = [], renderer.render_messages
    monkeypatch.setattr(renderer, "render_messages", lambda *a: renderings.append(1) or render(*a))
    short, long = (min(seconds(count) for _ in range(2)) for count in (500, 5000))
    assert len(renderings) == 4 * 2
    assert long < 40 * short


def test_a_marked_image_is_protected_and_its_neighbour_is_not(tmp_path):
    renderer = renderer_of(families.save("smolvlm", tmp_path), limit_mm_per_prompt={"image": 3})
    one, two, three = ({"type": "image_pil", "image_pil": vision.image(n)} for n in range(3))
    messages = [
        said("user", [one, two | MARK, text("skip"), text("KEEP", **MARK)]),
        said("assistant", "no"),
        said("user", [three, text("ALL")], **MARK),
    ]
    ask, tokens = locate(renderer, messages, None)
    image, part, message = ("".join(tokens[first:end]) for first, end in ask.marked_spans)
    assert tokens[: ask.marked_spans[0][0]].count("<image>") == image.count("<image>") == 20
    assert (part, message) == ("KEEP", f"{image}ALL")
