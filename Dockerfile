FROM vllm/vllm-openai:v0.36.0

WORKDIR /opt/probkv
COPY pyproject.toml README.md ./
COPY probkv_vllm probkv_vllm
# --no-deps leaves the image's own builds of vLLM, torch and NCCL as they are.
RUN uv build --no-cache --wheel \
    && uv pip install --no-cache --system --no-deps dist/*.whl wrapt==2.5.2

# The base image has the user vllm, whose home any member of group 0 may write to. One volume at
# ~/.cache keeps models and compiled kernels: Hugging Face and vLLM already cache there.
# USER is for torch, which asks for a name that an arbitrary UID does not have.
ENV HOME=/home/vllm \
    USER=vllm \
    NUMBA_CACHE_DIR=/home/vllm/.cache/numba \
    TRITON_CACHE_DIR=/home/vllm/.cache/triton
WORKDIR /home/vllm
COPY configs configs
# Kubernetes can tell that a user is not root only from a number.
USER 2000:0

EXPOSE 8000
# The first start downloads the model and compiles kernels. The route waits 120 s for the engine.
HEALTHCHECK --start-period=30m --interval=15s --timeout=125s --retries=2 \
    CMD ["curl", "--fail", "--silent", "--noproxy", "*", "http://127.0.0.1:8000/health_live"]

# The flag goes last: beside --config, vLLM looks for a model only straight after `serve`.
ENTRYPOINT ["sh", "-c", "exec vllm serve \"$@\" --attention-backend probkv", "probkv"]
CMD ["--config", "configs/qwen3-4b.yaml"]
