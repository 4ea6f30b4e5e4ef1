# Each target creates .venv and installs what it needs, at the versions in constraints.txt.
# Pass arguments with ARGS, as in: make train ARGS="problem=merton"

PYTHON ?= $(shell python3.11 -c '' 2>/dev/null && echo python3.11 || echo python3)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: install train test lint reproduce bench

install: .venv/dev.stamp

train: .venv/run.stamp
	$(BIN)/python train.py problem=lqr solver=malgpro $(ARGS)

test: .venv/dev.stamp
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reproduce: .venv/dev.stamp
	$(BIN)/python -m experiments.reproduce $(ARGS)

bench: .venv/bench.stamp
	$(BIN)/python -m experiments.bench $(ARGS)

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info[:2] != (3, 11))' || \
		{ echo "The pinned versions need Python 3.11. Name it with: make PYTHON=/path/to/python3.11" >&2; exit 1; }
	$(PYTHON) -m venv .venv || { rm -f $@; exit 1; }

.venv/run.stamp: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) .
	@touch $@

# An extra of pyproject.toml.
.venv/%.stamp: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) ".[$*]"
	@touch $@ .venv/run.stamp
