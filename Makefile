# `make demo` and `make test` work from a fresh clone: each first installs what it needs into .venv.

VENV ?= .venv
OUT ?= out/demo
BIN := $(VENV)/bin
# The install compiles nothing, so without bytecode every start would parse PyMC and SciPy again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test slow quick lint docs notebooks install check-install
.NOTPARALLEL:

demo: $(VENV)/.installed-examples
	"$(BIN)/bayesjm" demo --out "$(OUT)"

test: install
	"$(BIN)/python" -m pytest -n 2 --dist loadgroup -m "not slow" $(PYTEST_ARGS)

slow: install
	"$(BIN)/python" -m pytest -n 2 -m slow

QUICK := tests/data tests/prediction/test_predictions.py tests/test_simulation.py tests/test_structure.py \
	$(addprefix tests/model/test_,diary_laws.py hazard_integral.py subject_likelihood.py value_families.py)
quick: install
	"$(BIN)/python" -m pytest -n 2 $(QUICK)

lint: install
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy" bayesjm

docs: install
	"$(BIN)/mkdocs" build --strict

# Runs every notebook at full size and stores its outputs; NOTEBOOKS=path runs one.
notebooks: install
	"$(BIN)/python" scripts/run_notebooks.py $(NOTEBOOKS)

# Installs a wheel, and the git URL, with plain pip in fresh environments, and runs the demo from each.
check-install:
	sh scripts/check-install.sh

install: $(VENV)/.installed-dev

$(BIN)/python:
	@python=$$(sh scripts/find-python.sh) && echo "Creating $(VENV) with $$python" && "$$python" -m venv "$(VENV)"

# One stamp for each extra, so that the install is repeated only when pyproject.toml changes.
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	@"$(BIN)/python" -m pip --version >/dev/null 2>&1 || "$(BIN)/python" -m ensurepip
	@echo "Installing bayesjm[$*] into $(VENV); the first time takes a few minutes."
	@"$(BIN)/python" -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	@touch "$@"
