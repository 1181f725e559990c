# make install   build .venv from the pins in requirements.txt
# make serve     start a server; takes MODEL=... and ARGS="..."
# make test      run the linters and the tests; ARGS="..." goes to pytest
# make test-gpu  test the kernels, graphs, model runner and a short soak on a GPU
# make soak      2,000 mixed requests against a server whose pool is too small for them
# make pins      bring each requirements.txt up to date with pyproject.toml and requirements.in

# A config file names its own model, which one on the command line would replace.
MODEL ?= $(if $(filter --config,$(ARGS)),,HuggingFaceTB/SmolLM2-135M-Instruct)
# vLLM's own default is every interface.
LOOPBACK = $(if $(filter --host --host=%,$(ARGS)),,--host 127.0.0.1)
# The versions that vLLM supports. uv takes the first on PATH, or downloads one.
PYTHON ?= >=3.11,<3.15

VENV := .venv
BIN := $(VENV)/bin
UV := $(or $(shell command -v uv),.uv/bin/uv)
MICROMAMBA := $(shell command -v micromamba)
PIN = $(UV) pip compile --python-version 3.11 --quiet --no-header --no-annotate $(ARGS)
GPU_PYTEST = $(BIN)/python3 -m pytest -p tests.support.gpu_only -ra --durations=5 $(value ARGS)

.PHONY: install serve test test-gpu soak lint tools pins

install: $(VENV)/.installed

# On a GPU, vLLM compiles kernels with the ninja that it finds on PATH.
serve: export PATH := $(abspath $(BIN)):$(PATH)
serve: install
	$(BIN)/vllm serve $(MODEL) --attention-backend probkv $(LOOPBACK) $(value ARGS)

test: lint tools
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder $(value ARGS)

# Most of the time goes on compiling. The last tests measure the GPU's free memory, so they run alone.
test-gpu: export PATH := $(abspath $(BIN)):$(PATH)
test-gpu: install
	$(GPU_PYTEST) --numprocesses logical --maxprocesses 12 --dist loadgroup --no-loadscope-reorder \
		tests/engine/worker/test_gpu_runner.py tests/models/test_triton.py \
		tests/tools/doctor/test_command.py::test_it_names_the_machine_and_passes \
		tests/serving/test_soak.py tests/kernels tests/cache/test_fused.py
	$(GPU_PYTEST) tests/engine/worker/test_gpu_bfloat16.py

soak: install
	$(BIN)/pytest -s tests/serving/test_soak.py --soak 2000 $(value ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Without micromamba, the tests look for kustomize and Compose on PATH, and skip if they are not there.
tools: $(if $(MICROMAMBA),$(VENV)/tools/bin/kustomize) $(VENV)/litellm/.installed

# Versions already in requirements.txt stay, unless ARGS="--upgrade".
pins: | $(UV)
	$(PIN) pyproject.toml requirements.in --extra eval --output-file requirements.txt
	$(PIN) deploy/litellm/requirements.in --output-file deploy/litellm/requirements.txt

# Bytecode compiled now shortens every start.
$(VENV)/.installed: requirements.txt pyproject.toml $(VENV)/pyvenv.cfg | $(UV)
	$(UV) pip install --python $(VENV) --compile-bytecode -r requirements.txt -e '.[eval]'
	touch $@

$(VENV)/pyvenv.cfg: | $(UV)
	$(UV) venv --python '$(PYTHON)' $(VENV)

$(VENV)/tools/bin/kustomize: | $(VENV)/pyvenv.cfg
	$(MICROMAMBA) create --yes --quiet --prefix '$(abspath $(VENV)/tools)' \
		--override-channels --channel conda-forge kustomize=5.8.1 docker-compose=5.5.1

$(VENV)/litellm/.installed: deploy/litellm/requirements.txt | $(VENV)/pyvenv.cfg $(UV)
	$(UV) venv --quiet --clear --python $(BIN)/python3 $(@D)
	$(UV) pip install --quiet --python $(@D) -r $<
	touch $@

# Distributions ship pip and venv separately, and either will do. Both write only to .uv.
.uv/bin/uv:
	python3 -m pip install --quiet --target .uv $$(grep '^uv==' requirements.txt) \
		|| { python3 -m venv .uv && .uv/bin/pip install --quiet $$(grep '^uv==' requirements.txt); }
