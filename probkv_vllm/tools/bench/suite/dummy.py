"""A model that needs no download: a config and a made-up tokenizer, for `--load-format dummy`."""

import json
from pathlib import Path

from tokenizers import Tokenizer, models, pre_tokenizers

from probkv_vllm.tools.client import Json
from probkv_vllm.tools.vocabulary import ADJECTIVES, NOUNS

NAME = "Qwen3-4B's shape with random weights"
CONFIG: Json = {
    "architectures": ["Qwen3ForCausalLM"],
    "model_type": "qwen3",
    "dtype": "bfloat16",
    "num_hidden_layers": 36,
    "num_attention_heads": 32,
    "num_key_value_heads": 8,
    "head_dim": 128,
    "hidden_size": 2560,
    "intermediate_size": 9728,
    "vocab_size": 151_936,
    "tie_word_embeddings": True,
    "max_position_embeddings": 40_960,
    "rope_parameters": {"rope_type": "default", "rope_theta": 1e6},
    "eos_token_id": 1,
}


def write(folder: Path) -> str:
    """Every id has a word, so that detokenising costs what it would with real weights."""
    folder.mkdir(parents=True, exist_ok=True)
    words = ["<unk>", "<eos>", *ADJECTIVES, *NOUNS]
    words += (f"word{i}" for i in range(len(words), CONFIG["vocab_size"]))
    tokenizer = Tokenizer(models.WordLevel({word: i for i, word in enumerate(words)}, "<unk>"))
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    tokenizer.save(str(folder / "tokenizer.json"))
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "eos_token": "<eos>"}
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    (folder / "config.json").write_text(json.dumps(CONFIG))
    return str(folder)
