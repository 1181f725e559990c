"""Checkpoints made from the tiny models: with scales for an fp8 cache, and with draft layers."""

import json
import shutil
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file

from tests.support import models

# Each layer's, for its keys and its values. Entries reach 6, so the first also clamps a few.
FP8_SCALES = [(0.011, 0.07), (0.3, 0.023)]
_WEIGHTS = "model.safetensors"


def save_with_fp8_scales(model, folder):
    """As llm-compressor would write it, which turns the fp8 cache on with no flag.

    The reference for it is `model`, with `scales=FP8_SCALES`.
    """
    scales = {
        f"model.layers.{layer}.self_attn.{name}": torch.tensor([scale])
        for layer, pair in enumerate(FP8_SCALES)
        for name, scale in zip(("k_scale", "v_scale"), pair, strict=True)
    }
    scheme = {"type": "float", "num_bits": 8, "strategy": "tensor", "symmetric": True}
    quantization = {"quant_method": "compressed-tensors", "format": "dense"}
    quantization["kv_cache_scheme"] = scheme | {"dynamic": False}
    return _copy(model, folder, _weights(model) | scales, quantization_config=quantization)


def save_predictable(config, folder):
    """A model whose later layers say little, so that its first guesses about half its tokens."""
    weights = _weights(models.save(config, folder))
    for layer in range(1, config.num_hidden_layers):
        for name in ("self_attn.o_proj", "mlp.down_proj"):
            weights[f"model.layers.{layer}.{name}.weight"] *= 0.25 / (config.num_hidden_layers - 1)
    save_file(weights, folder / _WEIGHTS, {"format": "pt"})
    return str(folder)


def save_eagle(model, folder, layers=1):
    """A draft that runs a Llama's first layers on the tokens alone.

    One layer guesses a seventh of the tiny Llama's tokens, and more after `save_predictable`.
    """
    target = _weights(model)
    draft = {"fc.weight": torch.eye(64, 128)}
    for layer in range(layers):
        draft |= _layer(target, layer, f"layers.{layer}.")
    # EAGLE's first layer has no norm, so its projections make up for that.
    del draft["layers.0.input_layernorm.weight"]
    for name in "qkv":
        draft[f"layers.0.self_attn.{name}_proj.weight"] /= models.SHAPE["initializer_range"]
    return _copy(model, folder, draft, num_hidden_layers=layers)


def save_with_mtp(model, folder):
    """A Llama as a MiMo, whose biases are 0, with an MTP layer that drafts as `save_eagle` does."""
    target, prefix = _weights(model), "model.mtp_layers.0."
    for name, weight in list(target.items()):
        if name.endswith(("q_proj.weight", "k_proj.weight", "v_proj.weight")):
            target[name.replace("weight", "bias")] = torch.zeros(len(weight))
    draft = _layer(target, 0, prefix)
    draft[f"{prefix}input_proj.weight"] = torch.eye(64, 128).roll(64, 1)
    draft[f"{prefix}token_layernorm.weight"] = torch.full([64], models.SHAPE["initializer_range"])
    draft |= {f"{prefix}{name}_layernorm.weight": torch.ones(64) for name in ("hidden", "final")}
    settings = {"architectures": ["MiMoForCausalLM"], "num_nextn_predict_layers": 1}
    return _copy(model, folder, target | draft, model_type="qwen2", **settings)


def save_hybrid_that_drafts(model, folder):
    """The tiny Qwen3.5 with an MTP layer. Both say only two tokens, so half of all drafts hold."""
    weights, prefix = _weights(model), "model.language_model.layers.1."
    head = weights["lm_head.weight"]
    head[:] = torch.zeros_like(head).index_copy(
        0, torch.tensor([10, 20]), torch.stack((head[0], -head[0]))
    )
    draft = {
        n.replace(prefix, "mtp.layers.0."): x.clone() for n, x in weights.items() if prefix in n
    }
    draft["mtp.fc.weight"] = torch.eye(64, 128) + torch.eye(64, 128).roll(64, 1)
    for name in ("norm", "pre_fc_norm_embedding", "pre_fc_norm_hidden"):
        draft[f"mtp.{name}.weight"] = torch.zeros(64)
    text = json.loads(Path(model, "config.json").read_text())["text_config"]
    return _copy(
        model, folder / "mtp", weights | draft, text_config=text | {"mtp_num_hidden_layers": 1}
    )


def _weights(model):
    return load_file(Path(model, _WEIGHTS))


def _layer(weights, layer, prefix):
    old = f"model.layers.{layer}."
    return {name.replace(old, prefix): x.clone() for name, x in weights.items() if old in name}


def _copy(model, folder, weights, **settings):
    shutil.copytree(model, folder, dirs_exist_ok=True)
    save_file(weights, folder / _WEIGHTS, {"format": "pt"})
    config = folder / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | settings))
    return str(folder)
