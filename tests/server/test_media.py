"""From a position in a chat's text to one among its images' tokens."""

import pytest

from probkv_vllm.server.markers import MARKER, marked_end, marked_start
from probkv_vllm.server.media import expanded, without_data

IMAGE = {"type": "image_url", "image_url": {"url": "data:,"}}


@pytest.mark.parametrize("placeholder", [1, 3])
def test_text_after_an_image_moves_by_its_tokens(placeholder):
    text = [*"ab", *"#" * placeholder, *"cd", *"#" * placeholder, *"ef"]
    prompt = [*"ab", *"#" * 10, *"cd", *"#" * 20, *"ef"]
    for letter in "abcdef":
        found = expanded(text.index(letter), ((2, 12), (14, 34)), len(prompt) - len(text))
        assert found == prompt.index(letter)


def test_marks_go_beside_an_image_and_nothing_is_fetched_again():
    message = without_data({"role": "user", "content": [IMAGE]})
    (image,), mark = message["content"], {"type": "text", "text": MARKER}
    assert image["image_url"] is None
    assert marked_start(message)["content"] == [mark, image]
    assert marked_end(message, -1)["content"] == [image, mark]
