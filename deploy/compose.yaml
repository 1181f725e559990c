name: probkv

services:
  probkv:
    build: ..
    image: probkv:0.1.0
    command: ["--config", "configs/${CONFIG:-qwen3-4b}.yaml", "--shutdown-timeout", "120"]
    stop_grace_period: 140s
    environment:
      # Passed on from the shell, if it is set.
      - HF_TOKEN
      - VLLM_API_KEY=${VLLM_API_KEY:?set it, or anyone who reaches the port can generate}
    ports:
      # A published port goes around the host's firewall, so the default is loopback.
      - "${BIND:-127.0.0.1}:${PORT:-8000}:8000"
    volumes:
      - cache:/home/vllm/.cache
      # An edited config needs a restart, not a new image.
      - ../configs:/home/vllm/configs:ro
    # vLLM's processes talk through shared memory, of which Docker's default is 64 MB.
    shm_size: 8gb
    restart: unless-stopped
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: ${GPUS:-1}
              capabilities: [gpu]

volumes:
  cache:
