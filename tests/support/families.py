"""A tiny seeded model of each family, with its layers, window and heads unlike the others'."""

import torch
import transformers as hf
from safetensors.torch import load_file, save_file

from tests.support import models, vision

_KINDS = {"F": "full_attention", "W": "sliding_attention", "C": "conv", "L": "linear_attention"}


def _text(pattern, heads, kv_heads, head_dim, **more):
    """`pattern` has a letter of `_KINDS` for each layer."""
    return models.SHAPE | {
        "num_hidden_layers": len(pattern),
        "layer_types": [_KINDS[letter] for letter in pattern],
        "num_attention_heads": heads,
        "num_key_value_heads": kv_heads,
        "head_dim": head_dim,
        "pad_token_id": None,
        **more,
    }


def _rope(**more):
    return {"rope_type": "default", "rope_theta": 1e4, **more}


def _delta_rule(value_size):
    return {
        "linear_num_key_heads": 2,
        "linear_num_value_heads": 4,
        "linear_key_head_dim": 32,
        "linear_value_head_dim": value_size,
    }


def gemma2():
    """More full layers than windows, and caps low enough to bend the logits."""
    caps = {"attn_logit_softcapping": 5.0, "final_logit_softcapping": 10.0}
    text = _text("FWFF", 4, 2, 32, sliding_window=32, query_pre_attn_scalar=24)
    return hf.Gemma2Config(**text, **caps)


def gemma3_text():
    """One full layer, which is the last, and one KV head, as in the 1B model."""
    return hf.Gemma3TextConfig(
        **_text("WWF", 4, 1, 64, sliding_window=24, query_pre_attn_scalar=32)
    )


def gemma3():
    """Three windows to two full layers, whose RoPE differs. An image is 36 tokens."""
    rope = {
        "sliding_attention": _rope(),
        "full_attention": _rope(rope_type="linear", rope_theta=1e5, factor=8.0),
    }
    text = _text("WFWWF", 4, 2, 32, sliding_window=41, query_pre_attn_scalar=16)
    return vision.gemma3(text | {"rope_parameters": rope})


def gpt_oss():
    """Sinks, experts and biases. vLLM's class fixes the pattern."""
    experts = {"num_local_experts": 4, "num_experts_per_tok": 2}
    rope = _rope(rope_type="yarn", factor=4.0, beta_fast=32.0, beta_slow=1.0, truncate=False)
    rope["original_max_position_embeddings"] = models.MAX_MODEL_LEN // 4
    text = _text("WFWF", 4, 1, 64, sliding_window=20, rope_parameters=rope)
    return hf.GptOssConfig(**text, **experts)


def lfm2():
    widths = {"block_dim": 64, "conv_dim": 64, "block_auto_adjust_ff_dim": False}
    return hf.Lfm2Config(**_text("CFCCF", 2, 2, 32), **widths)


def minicpm3():
    """vLLM expands its latent keys, so a cached head is wider than the config's `head_dim`."""
    ranks = {"q_lora_rank": 48, "kv_lora_rank": 32}
    widths = {"qk_nope_head_dim": 32, "qk_rope_head_dim": 16, "v_head_dim": 32}
    return hf.MiniCPM3Config(**_text("FF", 4, 4, 16), **ranks, **widths)


def qwen3_next():
    """Experts. In bfloat16, its blocks are 32 tokens."""
    experts = {"num_experts": 4, "num_experts_per_tok": 4}  # Rounding cannot change the choice.
    experts |= {"moe_intermediate_size": 32, "shared_expert_intermediate_size": 64}
    return hf.Qwen3NextConfig(**_text("LLF", 2, 1, 128), **_delta_rule(32), **experts)


def qwen3_5():
    """A hybrid that also takes images. In float32, its blocks are 32 tokens."""
    rope = _rope(partial_rotary_factor=0.25, mrope_section=[3, 3, 2], mrope_interleaved=True)
    text = _text("LFLLF", 4, 2, 64, rope_parameters=rope) | _delta_rule(48)
    return vision.qwen3(hf.Qwen3_5Config, text)


def qwen2_5_vl():
    text = _text("FF", 2, 1, 32, rope_parameters=_rope(mrope_section=[4, 6, 6]))
    return vision.qwen2_5(text)


def qwen3_vl():
    """Interleaved M-RoPE, and image features that also enter the second layer."""
    rope = _rope(mrope_section=[12, 10, 10], mrope_interleaved=True)
    text = _text("FFF", 6, 2, 64, rope_parameters=rope)
    return vision.qwen3(hf.Qwen3VLConfig, text, deepstack_visual_indexes=[0])


def smollm3():
    """The middle layer has no positions."""
    return hf.SmolLM3Config(**_text("FFF", 4, 2, 32), no_rope_layers=[1, 0, 1])


def smolvlm():
    return vision.smolvlm(_text("FF", 4, 4, 32, model_type="llama"))


FAMILIES = {
    family.__name__: family
    for family in (
        *(gemma2, gemma3_text, gemma3, gpt_oss, minicpm3, smollm3),
        *(lfm2, qwen3_next, qwen3_5),
        *(qwen2_5_vl, qwen3_vl, smolvlm),
    )
}


def save(name, folder):
    """Write a family's model, with its tokenizer and any processor. Returns the folder's name."""
    config = FAMILIES[name]()
    sees = hasattr(config, "vision_config")
    torch.manual_seed(0)
    auto = hf.AutoModelForImageTextToText if sees else hf.AutoModelForCausalLM
    network = auto.from_config(config, dtype=torch.float32)
    _make_every_part_matter(network)
    network.save_pretrained(folder)
    if name == "gemma3":  # vLLM reads the tower by the names in Google's checkpoints.
        file = folder / "model.safetensors"
        tower = "vision_tower.", "vision_tower.vision_model."
        save_file({key.replace(*tower): value for key, value in load_file(file).items()}, file)
    (vision.processor(config) if sees else models.tokenizer()).save_pretrained(folder)
    return str(folder)


@torch.no_grad()
def _make_every_part_matter(network):
    """As initialised, several parts do nothing, and a fault in them would not show."""
    for name, weight in network.named_parameters():
        if name.endswith("sinks"):
            weight.normal_(5, 1)
        elif name.endswith("A_log"):  # A state lasts for tens of tokens, or hundreds.
            weight.uniform_(-6, -3)
        elif name.endswith(("q_norm.weight", "q_layernorm.weight")):  # Attention is sharper.
            weight += 1
        elif name.endswith(("bias", "mm_input_projection_weight")):
            weight.normal_(0, 0.2)
    if network.config.model_type.startswith("gemma"):
        # Its large, tied embeddings would have each token predict itself.
        network.get_decoder().norm.weight[::2] = -2
    # No answer holds a placeholder for an image.
    network.get_output_embeddings().weight[models.FIRST_SPECIAL :] = 0
