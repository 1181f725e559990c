"""The words with which `replay` asks the model to repeat a segment."""

from typing import Any

from probkv_vllm.options.ask import Instruction

_FIRST = "\n\nRepeat the text above, word for word.\n\n"
_LATER = "\n\nRepeat the text above, word for word, from where it says:\n\n"


def instruction(tokenizer: Any) -> Instruction:
    """Without a tokenizer, the segment just comes again."""
    if tokenizer is None:
        return Instruction()
    first, later = (tokenizer.encode(text, add_special_tokens=False) for text in (_FIRST, _LATER))
    return Instruction(first=first, later=later)
