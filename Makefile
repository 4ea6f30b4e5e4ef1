# Each target creates .venv and installs what it needs.
# Pass arguments with ARGS, as in: make train ARGS="problem=merton"

SUPPORTED := import sys, ensurepip; sys.exit(not (3, 10) <= sys.version_info[:2] <= (3, 14))
CANDIDATES := python3 python3.14 python3.13 python3.12 python3.11 python3.10 python
PYTHON ?= $(shell for name in $(CANDIDATES); do $$name -c '$(SUPPORTED)' 2>/dev/null && echo $$name && break; done)
BIN := .venv/bin

# constraints.txt holds the tested versions for Python 3.11. Other Pythons take the ranges in pyproject.toml.
PINS = $(shell $(BIN)/python -c 'import sys; print("--constraint constraints.txt" * (sys.version_info[:2] == (3, 11)))')
PIP = $(BIN)/python -m pip install --quiet $(PINS)

# On Linux, PyPI's torch brings gigabytes of CUDA. Set TORCH_INDEX= to take it all the same.
TORCH_INDEX ?= $(if $(filter Linux,$(shell uname -s)),$(if $(shell nvidia-smi -L 2>/dev/null | grep ^GPU),,$(CPU_INDEX)))
CPU_INDEX := https://download.pytorch.org/whl/cpu

.PHONY: install train test test-slow lint docs reproduce bench

install: .venv/dev.stamp

train: .venv/run.stamp
	$(BIN)/python train.py problem=lqr solver=malgpro $(ARGS)

test: .venv/dev.stamp
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 $(ARGS)

test-slow: .venv/dev.stamp
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 -m slow $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs.stamp
	$(BIN)/python -m mkdocs build $(ARGS)

reproduce: .venv/dev.stamp
	$(BIN)/python -m experiments.reproduce $(ARGS)

bench: .venv/bench.stamp
	$(BIN)/python -m experiments.bench $(ARGS)

.venv/pyvenv.cfg:
	@$(or $(PYTHON),false) -c '$(SUPPORTED)' || \
		{ echo "Python 3.10 to 3.14 is needed, with its venv module. Name it with: make PYTHON=/path/to/python" >&2; exit 1; }
	$(PYTHON) -m venv .venv || { rm -f $@; exit 1; }

# Only torch comes from its own index; what it depends on comes with the rest.
.venv/torch.stamp: constraints.txt | .venv/pyvenv.cfg
	@if [ -n "$(TORCH_INDEX)" ]; then \
		echo "Installing PyTorch's CPU build from $(TORCH_INDEX). For the CUDA build, use: make TORCH_INDEX="; \
		$(PIP) --no-deps --retries 0 --timeout 10 --index-url $(TORCH_INDEX) torch 2>.venv/torch.log || \
		echo "That failed (see .venv/torch.log). Taking pip's usual build, which may be several gigabytes."; \
	fi
	@touch $@

.venv/run.stamp: pyproject.toml .venv/torch.stamp
	$(PIP) --editable .
	@touch $@

# An extra of pyproject.toml.
.venv/%.stamp: pyproject.toml .venv/torch.stamp
	$(PIP) --editable ".[$*]"
	@touch $@ .venv/run.stamp
