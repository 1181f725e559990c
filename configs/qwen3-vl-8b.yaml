# Qwen3-VL 8B on one GPU of 48 GB or more. An image's entries are compressed like any others.
model: Qwen/Qwen3-VL-8B-Instruct
attention-backend: probkv
max-model-len: 65536
kv-cache-dtype: fp8

additional-config:
  probkv:
    # With no default, only the requests that ask are compressed.
    # "kv_compression": true asks for `compact`, which is the preset to try first.
    presets:
      light: {preset: balanced, ratio: 0.5}
      tight: {preset: compact}
