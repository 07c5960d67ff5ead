PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
# The environment's own mpirun must come first: it matches the MPI library beside it.
# All ranks are on this machine, so MPI need open no network port.
RUN := PATH="$(BIN):$$PATH" UCX_TLS=self,sm
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(wildcard dream_mpi/native/*.[ch])

.PHONY: demo test lint benchmark

demo: $(VENV)/.installed
	$(RUN) mpirun -n 4 python -m dream_mpi examples/lynx_hare/run.toml

test: $(VENV)/.with-test
	$(RUN) python -m pytest -n 2 -m "not hpc"

lint: $(VENV)/.with-lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

benchmark: $(VENV)/.with-benchmark
	$(RUN) python -m benchmarks

$(VENV)/.installed: $(BUILD_INPUTS)
	test -x "$(BIN)/pip" || $(PYTHON) -m venv "$(VENV)"
	"$(BIN)/python" -m pip install --quiet --editable ".[mpich]"
	touch $@

$(VENV)/.with-%: $(VENV)/.installed
	"$(BIN)/python" -m pip install --quiet --editable ".[$*]"
	touch $@
