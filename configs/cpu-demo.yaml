# A small model on a machine with no GPU. Prompts of 512 tokens or more are compressed by default,
# so any OpenAI client shows the effect.
model: HuggingFaceTB/SmolLM2-135M-Instruct
attention-backend: probkv
max-model-len: 4096

additional-config:
  probkv:
    default: {ratio: 0.5, segment: 256}
    presets:
      tight: {preset: compact}
      capped: {max_entries: 512}
