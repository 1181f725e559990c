# Qwen3 32B on two GPUs of 80 GB, as a shared server with limits.
model: Qwen/Qwen3-32B
attention-backend: probkv
# Each rank holds four of the eight KV heads, and shares a budget among its own.
tensor-parallel-size: 2
max-model-len: 32768
reasoning-parser: qwen3

additional-config:
  probkv:
    # Long prompts hold most of the pool, so only they are compressed unasked.
    default: {ratio: 0.5, min_prompt_tokens: 4096}
    presets:
      tight: {preset: compact}
      capped: {max_entries: 8192}
    max_ratio: 0.9
    # Scoring every query costs about a second pass of attention, which other requests wait for.
    max_window: 256
