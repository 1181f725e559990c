# Qwen3-VL 8B on one GPU of 48 GB or more. An image's entries are compressed like any others.
model: Qwen/Qwen3-VL-8B-Instruct
attention-backend: probkv
max-model-len: 65536
kv-cache-dtype: fp8

additional-config:
  probkv:
    # With no default, only the requests that ask are compressed.
    presets:
      light: {ratio: 0.5}
      tight: {ratio: 0.75}
