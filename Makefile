PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

DEMO_MODEL := HuggingFaceTB/SmolLM2-135M-Instruct
DEMO_RUN := runs/demo_$(shell date +%Y-%m-%d_%H-%M-%S)
DEMO_PROMPT := What is the chemical formula of water?
ASK = $(BIN)/cluster-ds generate prompt="$(DEMO_PROMPT)" max_new_tokens=40

.PHONY: install demo test-quick test test-all lint docs bench

install: $(VENV)/.installed

# torch goes first, so that DeepSpeed is set up against the pinned build.
$(VENV)/.installed: setup.py constraints.txt
	$(PYTHON) -m venv $(VENV)
	@echo "Installing into $(VENV); this takes a few minutes."
	$(INSTALL) $$(grep '^torch==' constraints.txt)
	$(INSTALL) --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/cluster-ds train model.name=$(DEMO_MODEL) data.path=examples/json_answers.jsonl \
		recipe=best selection.budget=0.3 train.epochs=2 peft=lora optimizer.lr=1e-3 \
		train.global_batch=4 output_dir=$(DEMO_RUN)
	@before=$$($(ASK) model.name=$(DEMO_MODEL)) && after=$$($(ASK) run=$(DEMO_RUN)) && \
		printf '\nQuestion: %s\nBefore:   %s\nAfter:    %s\n' "$(DEMO_PROMPT)" "$$before" "$$after"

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
