# All but test-gpu runs in .venv, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt
INSTALL := @echo "Installing PyTorch and compiling the kernel, which takes some minutes:"; \
	$(PIP) --no-build-isolation --config-settings build-dir=build --editable
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -rfEs -n auto --maxprocesses 4 --dist loadfile
SOURCES := .venv/tools pyproject.toml CMakeLists.txt $(shell find csrc -type f)
# What test-gpu needs beside a machine's own PyTorch, Triton, NumPy, CMake and compiler.
GPU_PACKAGES := backports.zstd cyclopts hypothesis msgspec nanobind pathspec platformdirs psutil \
	pytest-xdist safetensors scikit-build-core tomli-w urllib3
GPU_PYTHON ?= 3.12
GPU_ARCH ?= x86_64
REPORT ?= runs/gpu-report.md
OWN_PATH := $(PATH)
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test test-slow kernels gpu-wheels test-gpu docs lint setup

demo: .venv/built
	$(BIN)/gzattn train --out runs/demo --overwrite --fit-minutes 1 \
		--ngram-rows 16384 --eval-chunks 8
	@echo "Without distant text, where links reach no further than the local window:"
	@$(BIN)/gzattn eval runs/demo --reach 256
	@echo "With distant text, where links reach the whole document:"
	@$(BIN)/gzattn eval runs/demo
	$(BIN)/gzattn generate runs/demo --prompt "The statement " --max-bytes 300 --temperature 0.8

test: setup
	$(PYTEST) -m "not slow"

test-slow: setup
	$(PYTEST) -m slow

kernels: setup
	OMP_NUM_THREADS=1 $(BIN)/python tests/gpu/kernels.py

gpu-wheels:
	rm -rf .wheels
	$(PYTHON) -m pip download --quiet -c constraints.txt --dest .wheels --only-binary :all: \
		--python-version $(GPU_PYTHON) --platform manylinux_2_28_$(GPU_ARCH) \
		--platform manylinux2014_$(GPU_ARCH) $(GPU_PACKAGES)

test-gpu: PATH := $(OWN_PATH)
test-gpu:
	$(PYTHON) tests/gpu/report.py $(REPORT)

docs: setup
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(shell find csrc tests/builds -name "*.cpp" -o -name "*.h")

setup: .venv/dev

.venv/tools: constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("gzattn needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(PIP) --quiet scikit-build-core nanobind cmake ninja
	@touch $@

.venv/built: $(SOURCES)
	$(INSTALL) .
	@touch $@

.venv/dev: $(SOURCES)
	$(INSTALL) '.[dev]'
	@touch $@ .venv/built
