# Each target sets up what it needs in $(VENV), and repeats only the steps whose sources have changed.

PYTHON ?= python3
VENV ?= .venv
OUT ?= out

bin := $(abspath $(VENV))/bin
done := $(abspath $(VENV))/.done
native_sources := CMakeLists.txt $(shell find cpp/include cpp/bindings)
# The editable install lists the package's files, so it is redone when one is added or removed, not when one is edited.
package_files := $(done)/files-$(firstword $(shell find python -type f ! -name '*.pyc' | sort | cksum))

export PATH := $(bin):$(PATH)
export CMAKE_CXX_COMPILER_LAUNCHER ?= $(shell command -v ccache)

.PHONY: help install demo test lint docs dist bench clean
.DELETE_ON_ERROR:
.PRECIOUS: $(done)/needs-%
# Two runs of pip must not share an environment. The compiler still uses every core.
.NOTPARALLEL:

help:
	@sed -n 's/^\([a-z]*\):.*## /make \1\t/p' Makefile | expand -t 15

install: $(done)/package ## Build the package, and install it as editable
	@echo "Activate the environment with: . $(VENV)/bin/activate"

demo: $(done)/package ## Forecast a small turbulent system, and write a report
	$(bin)/bamcafe demo --out $(OUT)/demo

test: $(done)/package $(done)/needs-test $(done)/needs-cluster ## Run the tests, the docstrings and the code in the docs
	OMP_NUM_THREADS=1 $(bin)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: $(done)/needs-runtime $(done)/needs-cluster $(done)/needs-lint ## Check format, types and the order of imports
	$(bin)/ruff check .
	$(bin)/ruff format --check .
	$(bin)/mypy
	PYTHONPATH=python $(bin)/lint-imports
	$(bin)/clang-format --dry-run --Werror $$(find cpp -name '*.?pp')

docs: $(done)/needs-docs ## Build the manual into site/
	NO_MKDOCS_2_WARNING=1 $(bin)/mkdocs build --strict

# The wheel comes from the unpacked sdist, laid out like the checkout so that ccache can share their objects.
dist: $(done)/needs-build $(done)/needs-release ## Build an sdist and a repaired wheel into dist/, and check them (Linux)
	rm -rf dist build/sdist
	mkdir -p build/sdist
	$(bin)/python -m build --sdist --no-isolation --outdir dist
	tar -xf dist/*.tar.gz -C build/sdist --strip-components=1
	CCACHE_BASEDIR=$(CURDIR)/build/sdist/cpp $(bin)/python -m build --wheel --no-isolation \
	    -Cbuild-dir=build/python build/sdist
	$(bin)/auditwheel repair --exclude libgomp.so.1 --wheel-dir dist build/sdist/dist/*.whl
	$(bin)/python .ci/check_dist.py dist

bench: $(done)/package $(done)/needs-bench ## Time the package against its peers
	$(bin)/python benchmarks/run.py $(ARGS)

clean: ## Remove what was built, except the environment
	rm -rf build dist site $(done)/package

# `make needs-fuzz` installs one group of pyproject.toml.
needs-%: $(done)/needs-% ;

$(done)/environment:
	test -x $(bin)/pip || $(PYTHON) -m venv $(VENV)
	@mkdir -p $(done)
	@touch $@

$(done)/needs-%: pyproject.toml constraints.txt | $(done)/environment
	@echo "Installing the $* requirements into $(VENV)."
	@$(bin)/python .ci/requirements.py $* > $@.txt
	@$(bin)/python -m pip install --quiet --constraint constraints.txt --requirement $@.txt
	@touch $@

$(package_files): | $(done)/environment
	@rm -f $(done)/files-*
	@touch $@

$(done)/package: $(done)/needs-build $(done)/needs-runtime $(native_sources) $(package_files)
	@echo "Compiling the C++ core. The first time takes a few minutes."
	@CCACHE_BASEDIR=$(CURDIR)/cpp $(bin)/python -m pip install --quiet --no-deps --no-build-isolation \
	    --config-settings=build-dir=build/python --editable .
	@touch $@
