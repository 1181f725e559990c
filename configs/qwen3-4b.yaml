# Qwen3 4B on one GPU of 24 GB or more.
model: Qwen/Qwen3-4B
attention-backend: probkv
max-model-len: 32768
reasoning-parser: qwen3

additional-config:
  probkv:
    # With no default, only the requests that ask are compressed.
    # "kv_compression": true asks for `compact`, which is the preset to try first.
    presets:
      light: {preset: balanced, ratio: 0.5}
      tight: {preset: compact}
      # `compact` compresses a reasoning trace too, but only a cap holds it under a fixed size.
      capped: {max_entries: 4096}
