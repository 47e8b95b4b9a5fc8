PYTHON ?= python3
VENV ?= .venv
# For developers: BUILD=avx2, avx512 or baseline compiles the kernels for that instruction set alone.
BUILD ?=
INSTALLED := $(VENV)/installed$(BUILD:%=-%)
BIN := $(abspath $(VENV))/bin
SOURCES := pyproject.toml meson.build meson.options $(shell find src -type f ! -name '*.pyc')
export PATH := $(BIN):$(PATH)

.PHONY: demo test lint docs wheel bench calibrate clean

demo: $(INSTALLED)
	$(BIN)/ngme demo

test: $(VENV)/extra-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(filter %.pyx %.pxd,$(SOURCES))
	$(BIN)/mypy

docs: $(VENV)/extra-docs
	$(BIN)/python docs/tools/prepare.py
	$(BIN)/zensical build --clean --strict

# From an sdist of the last commit. auditwheel finds the oldest glibc that the wheel can run on.
wheel: $(VENV)/tools
	$(BIN)/pip install --quiet build auditwheel patchelf
	rm -rf build/wheel
	$(BIN)/python -m build --outdir build/wheel
	$(BIN)/auditwheel repair --wheel-dir dist build/wheel/*.whl
	cp build/wheel/*.tar.gz dist

bench: $(VENV)/extra-bench
	$(BIN)/python bench/run.py --write $(ARGS)

calibrate: $(VENV)/extra-test
	$(BIN)/python bench/calibration.py --write
	$(BIN)/python bench/referral.py --write
	$(BIN)/python bench/trials.py --write
	$(BIN)/python bench/dropout.py --write
	$(BIN)/python bench/causes.py --write
	$(BIN)/python bench/sites.py --write
	$(BIN)/python bench/responses.py --write
	$(BIN)/python bench/corpus.py --write
	$(BIN)/python bench/precision.py --write
	$(BIN)/python bench/kidney.py --write

clean:
	rm -rf build dist site $(VENV)

$(VENV)/tools:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade pip meson-python ninja Cython
	touch $@

# The build folder is kept, so that only what changed is compiled again.
INSTALL = $(BIN)/pip install --quiet --no-build-isolation -Cbuild-dir=$(abspath $(VENV))/build -Csetup-args=-Donly_build=$(BUILD)

$(INSTALLED): $(VENV)/tools $(SOURCES)
	@echo "Building ngme. The first time takes a few minutes."
	rm -f $(VENV)/installed*
	$(INSTALL) .
	touch $@

$(VENV)/extra-%: pyproject.toml | $(INSTALLED)
	$(INSTALL) '.[$*]'
	touch $@
