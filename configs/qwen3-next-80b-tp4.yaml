# Qwen3-Next 80B, a hybrid, on four GPUs of 80 GB. One layer in four has full attention.
model: Qwen/Qwen3-Next-80B-A3B-Instruct
attention-backend: probkv
tensor-parallel-size: 4
max-model-len: 131072
# Blocks hold hundreds of tokens here, so a segment needs thousands to free most of them.
max-num-batched-tokens: 16384

additional-config:
  probkv:
    default: {preset: compact}
    presets:
      capped: {max_entries: 16384}
