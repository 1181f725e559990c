import pytest
from transformers import AutoTokenizer

from tests.support.models import SMOLLM, random_tokens

_TEXT = (
    "The lighthouse on the northern cape was built in 1874 from granite that came by barge. Its "
    "keeper climbed ninety steps each dusk to trim the wick, and wrote the weather in a ledger. In "
    "the winter of 1902 a storm broke the lantern's glass, and for three nights she held a lamp at "
    "the window by hand. The fishing fleet came home without a loss. When the light was "
    "electrified, the ledgers went to the town's library, where they now help to chart the "
    "climate. The lighthouse on the northern cape was built in"
)


@pytest.fixture(params=["tiny_qwen3", "smollm"])
def served(request):
    """A server, and a prompt for it: random tokens in two chunks, or English for real weights."""
    if request.param == "tiny_qwen3":
        return request.getfixturevalue("server"), random_tokens(300)
    return request.getfixturevalue("smollm_server"), AutoTokenizer.from_pretrained(SMOLLM).encode(
        _TEXT
    )
