# Llama 3.2 3B on one GPU of 16 GB or more. The model is gated: set HF_TOKEN.
model: meta-llama/Llama-3.2-3B-Instruct
attention-backend: probkv
# The model allows 131,072 tokens, but one such request holds 14 GiB uncompressed.
max-model-len: 32768

additional-config:
  probkv:
    # With no default, only the requests that ask are compressed.
    # "kv_compression": true asks for `compact`, which is the preset to try first.
    presets:
      light: {preset: balanced, ratio: 0.5}
      tight: {preset: compact}
      capped: {max_entries: 4096}
