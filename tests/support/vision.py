"""The vision towers and processors of `families`, and images to show them."""

import numpy as np
import transformers as hf
from PIL import Image

from tests.support import models

SIDE = 192
_TOWER = {"hidden_size": 64, "intermediate_size": 64, "initializer_range": 0.1}
_SIGLIP = _TOWER | {"num_hidden_layers": 1, "num_attention_heads": 2, "patch_size": 16}
_QWEN_TOWER = _TOWER | {"depth": 2, "num_heads": 2, "out_hidden_size": 64, "patch_size": 16}

_GEMMA_TOKENS = {
    "boi_token": "<start_of_image>",
    "eoi_token": "<end_of_image>",
    "image_token": "<image_soft_token>",
}
_QWEN_TOKENS = {
    "image_token": "<|image_pad|>",
    "video_token": "<|video_pad|>",
    "vision_start_token": "<|vision_start|>",
    "vision_end_token": "<|vision_end|>",
}
_SMOL_TOKENS = {
    "image_token": "<image>",
    "fake_image_token": "<fake_token_around_image>",
    "global_image_token": "<global-img>",
    "end_of_utterance_token": "<end_of_utterance>",
}


def image(seed):
    return Image.fromarray(np.random.default_rng(seed).integers(0, 256, (SIDE, SIDE, 3), np.uint8))


def gemma3(text):
    tower = _SIGLIP | {"image_size": SIDE, "vision_use_head": False}
    ids = _ids(_GEMMA_TOKENS, "index")
    return hf.Gemma3Config(text_config=text, vision_config=tower, mm_tokens_per_image=36, **ids)


def qwen2_5(text):
    tower = _QWEN_TOWER | {"window_size": 128, "fullatt_block_indexes": [1]}
    return hf.Qwen2_5_VLConfig(text_config=text, vision_config=tower, **_ids(_QWEN_TOKENS))


def qwen3(config_class, text, **tower):
    tower = _QWEN_TOWER | {"num_position_embeddings": 64, "deepstack_visual_indexes": []} | tower
    return config_class(text_config=text, vision_config=tower, **_ids(_QWEN_TOKENS))


def smolvlm(text):
    tower = _SIGLIP | {"image_size": SIDE // 2}
    return hf.SmolVLMConfig(
        text_config=text,
        vision_config=tower,
        scale_factor=3,
        image_token_id=models.FIRST_SPECIAL,
        pad_token_id=None,
    )


def processor(config):
    return {"gemma3": _gemma, "smolvlm": _smol}.get(config.model_type, _qwen)(config)


def _gemma(config):
    pixels = hf.Gemma3ImageProcessor(size={"height": SIDE, "width": SIDE})
    parts = _text_parts(_GEMMA_TOKENS, "<start_of_image>", ["\n" * count for count in range(1, 5)])
    return hf.Gemma3Processor(pixels, **parts, image_seq_length=config.mm_tokens_per_image)


def _qwen(config):
    sizes = {"patch_size": 16, "size": {"shortest_edge": 64**2, "longest_edge": SIDE**2}}
    processor_class, video_class = hf.Qwen3VLProcessor, hf.Qwen3VLVideoProcessor
    if config.model_type == "qwen2_5_vl":
        processor_class, video_class = hf.Qwen2_5_VLProcessor, hf.Qwen2VLVideoProcessor
    parts = _text_parts(_QWEN_TOKENS, "<|vision_start|><|image_pad|><|vision_end|>")
    pixels = hf.Qwen2VLImageProcessor(**sizes)
    return processor_class(pixels, video_processor=video_class(**sizes), **parts)


def _smol(config):
    """An image is four tiles and an overview, of four tokens each."""
    sizes = {"size": {"longest_edge": SIDE}, "max_image_size": {"longest_edge": SIDE // 2}}
    tiles = [f"<row_{row}_col_{column}>" for row in (1, 2) for column in (1, 2)]
    return hf.SmolVLMProcessor(
        hf.SmolVLMImageProcessor(**sizes),
        video_processor=hf.SmolVLMVideoProcessor(**sizes),
        image_seq_len=4,
        **_text_parts(_SMOL_TOKENS, "<image>", tiles),
    )


def _ids(roles, suffix="id"):
    return {f"{role}_{suffix}": i for i, role in enumerate(roles, models.FIRST_SPECIAL)}


def _text_parts(roles, placeholder, more=()):
    template = (
        "{% for message in messages %}<|im_start|>{{ message.role }}:"
        "{% if message.content is string %}{{ message.content }}{% else %}"
        "{% for part in message.content %}"
        "{{ part.text if part.type == 'text' else '" + placeholder + "' }}"
        "{% endfor %}{% endif %}<|im_end|>{% endfor %}"
        "{% if add_generation_prompt %}<|im_start|>assistant:{% endif %}"
    )
    tokenizer = models.tokenizer([*roles.values(), *more], template, **roles)
    return {"tokenizer": tokenizer, "chat_template": template}
