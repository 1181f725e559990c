"""Tiny random models, with a byte-level tokenizer: one token for each byte of text."""

import json
import random

import torch
from safetensors.torch import save_file
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    LlamaConfig,
    PreTrainedTokenizerFast,
    Qwen3Config,
)

SMOLLM = "HuggingFaceTB/SmolLM2-135M-Instruct"
MAX_MODEL_LEN = 8192
FIRST_SPECIAL = 258

_TEMPLATE = (
    "{% if tools %}<|im_start|>tools\n{{ tools | tojson }}<|im_end|>\n{% endif %}"
    "{% for message in messages %}"
    "<|im_start|>{{ message.role }}\n{{ message.content }}<|im_end|>\n"
    "{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
SHAPE = {
    "vocab_size": 320,
    "hidden_size": 64,
    "intermediate_size": 128,
    "num_hidden_layers": 2,
    "max_position_embeddings": MAX_MODEL_LEN,
    # Large enough for attention to be far from uniform, so that wrong entries change the answer.
    "initializer_range": 0.2,
    "bos_token_id": None,
    "eos_token_id": 257,
}


def qwen3():
    """Query and key norms, YaRN, and two KV heads with a group of three."""
    rope = {
        "rope_type": "yarn",
        "rope_theta": 1e4,
        "factor": 4.0,
        "original_max_position_embeddings": MAX_MODEL_LEN // 4,
    }
    return Qwen3Config(
        num_attention_heads=6, num_key_value_heads=2, head_dim=64, rope_parameters=rope, **SHAPE
    )


def llama(kv_heads=2):
    """Llama 3's RoPE scaling, and four query heads."""
    rope = {
        "rope_type": "llama3",
        "rope_theta": 1e4,
        "factor": 8.0,
        "low_freq_factor": 1.0,
        "high_freq_factor": 4.0,
        "original_max_position_embeddings": 64,
    }
    return LlamaConfig(
        num_attention_heads=4,
        num_key_value_heads=kv_heads,
        head_dim=32,
        rope_parameters=rope,
        **SHAPE,
    )


def save(config, folder):
    """Write a model with seeded weights and its tokenizer, and return the folder as a string."""
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(config, dtype=torch.float32).save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    return str(folder)


def tokenizer(special=(), chat_template=_TEMPLATE, **roles):
    """The `special` tokens have the ids from `FIRST_SPECIAL` on, and `roles` name some of them."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    bytewise = Tokenizer(models.BPE({byte: i for i, byte in enumerate(alphabet)}, []))
    bytewise.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    bytewise.decoder = decoders.ByteLevel()
    bytewise.add_special_tokens(["<|im_start|>", "<|im_end|>", *special])
    bytewise.add_tokens([f"<{i}>" for i in range(bytewise.get_vocab_size(), SHAPE["vocab_size"])])
    return PreTrainedTokenizerFast(
        tokenizer_object=bytewise, eos_token="<|im_end|>", chat_template=chat_template, **roles
    )


def save_adapter(model, folder):
    """A random LoRA adapter for the keys and values. Returns it, and the model with it merged."""
    merged, tensors = AutoModelForCausalLM.from_pretrained(model), {}
    torch.manual_seed(1)
    for name, module in merged.named_modules():
        if name.endswith(("k_proj", "v_proj")):
            down = 0.2 * torch.randn(8, module.in_features)
            up = 0.2 * torch.randn(module.out_features, 8)
            module.weight.data += up @ down
            tensors[f"base_model.model.{name}.lora_A.weight"] = down
            tensors[f"base_model.model.{name}.lora_B.weight"] = up
    merged.save_pretrained(folder / "merged")
    AutoTokenizer.from_pretrained(model).save_pretrained(folder / "merged")
    save_file(tensors, folder / "adapter_model.safetensors")
    config = {"peft_type": "LORA", "r": 8, "lora_alpha": 8, "target_modules": ["k_proj", "v_proj"]}
    (folder / "adapter_config.json").write_text(json.dumps(config))
    return str(folder), str(folder / "merged")


def random_tokens(count, seed=0):
    return random.Random(seed).choices(range(256), k=count)
