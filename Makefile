PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadgroup
DOWNLOADING := Downloading PyTorch, Lightning, Hydra and the scientific packages into .venv. It takes some minutes: \
about 1 GB, or 5 GB where PyTorch comes with CUDA, as it does on Linux.

.PHONY: demo test test-slow test-gpu lint docs

demo: .venv/.core
	$(BIN)/python train.py +experiment=moons

test: .venv/.dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

test-gpu: .venv/.dev
	@if $(BIN)/python -c 'import sys, torch; sys.exit(not torch.accelerator.is_available())'; \
	then $(BIN)/pytest tests/test_gpu.py; else echo "PyTorch finds no GPU here, so no test was run."; fi

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: .venv/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open site/index.html, or with a working search run: $(BIN)/mkdocs serve"

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed, but \
	$(PYTHON) is " + sys.version.split()[0] + ". Name another, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	@echo "$(DOWNLOADING)"
	$(INSTALL) .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "$(DOWNLOADING) The test tools and the optional extras come too."
	$(INSTALL) '.[dev]'
	touch $@ .venv/.core
