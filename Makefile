PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

# Triton has a folder of its own, since only the test that interprets Liger's kernels may see it.
export LIGER_DIR ?= $(abspath $(VENV))/liger

DEMO := runs/demo

.PHONY: install demo test-quick test test-all lint docs bench gpu-check

install: $(VENV)/.installed

# torch goes first, so that DeepSpeed is set up against the pinned build.
$(VENV)/.installed: setup.py constraints.txt
	$(PYTHON) -m venv $(VENV)
	@echo "Installing into $(VENV); this takes a few minutes."
	$(INSTALL) $$(grep '^torch==' constraints.txt)
	$(INSTALL) --editable '.[dev]'
	touch $@

# Selects for a target, beside random rows and all rows. A second call reuses the finished runs.
demo: install
	$(BIN)/python examples/demo_data.py $(DEMO)/data
	$(BIN)/cluster-ds compare model.name=EleutherAI/pythia-14m recipe=auto train.epochs=2 \
		data.path=$(DEMO)/data/pool.jsonl selection.target_path=$(DEMO)/data/target.jsonl \
		data.eval_path=$(DEMO)/data/test.jsonl output_dir=$(DEMO)/comparison

test-quick: install
	$(BIN)/python -m pytest @tests/quick.txt

test: install
	$(BIN)/python -m pytest

test-all: install
	EXHAUSTIVE=1 $(BIN)/python -m pytest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Rewrites the tables of keys from the schema. A test fails while they are stale.
docs: install
	$(BIN)/python -m cluster_ds.config.reference docs/configuration.md docs/serving.md

# The other scripts of benchmarks/README.md take longer, and are run by name.
bench: install
	@test -n "$(DATA)" || { echo "Name the data: make bench DATA=code_alpaca_2k.json"; exit 2; }
	$(INSTALL) --editable '.[bench]'
	$(BIN)/python -m benchmarks.embedding "$(DATA)"
	$(BIN)/python -m benchmarks.training "$(DATA)"

# It installs nothing, and so needs no network. Without a virtual environment, it takes $(PYTHON).
gpu-check:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) -m benchmarks.gpu_check
