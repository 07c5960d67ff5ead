PYTHON ?= python3
VENV ?= .venv
MPI ?= mpich
HPC ?= .venv-hpc
BIN := $(abspath $(VENV))/bin
# The environment's own mpirun must come first: it matches the MPI library beside it.
# All ranks are on this machine, so MPI need open no network port.
RUN := PATH="$(BIN):$$PATH" UCX_TLS=self,sm
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(wildcard dream_mpi/native/*.[ch] jobscripts/*.sh)

.PHONY: demo docs docs-refresh test test-slow test-long test-hpc test-kills test-intel test-oldest fuzz lint benchmark

demo: $(VENV)/.installed
	$(RUN) mpirun -n 4 python -m dream_mpi examples/lynx_hare/run.toml
	$(RUN) python -m dream_mpi report examples/lynx_hare/out

# The manual as a web site, in build/site. Any warning, such as for a broken link, is an error.
docs: $(VENV)/.with-docs
	$(RUN) sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site

# Pastes today's output and figures into the README, the tutorial, the notebook and the references.
docs-refresh: $(HPC)/.installed
	PATH="$(abspath $(HPC))/bin:$$PATH" DREAM_MPI_REFRESH_DOCS=1 \
		python -m pytest tests/test_docs.py tests/test_references.py tests/test_tutorial.py
	"$(HPC)/bin/python" -m benchmarks.rounds.plot

# Each test is in one tier: hpc if it has that marker, else long, else slow, else this quick one.
test: $(VENV)/.with-test
	$(RUN) python -m compileall -q dream_mpi
	$(RUN) python -m pytest -n 2 -m "not hpc and not slow and not long"

test-slow: $(VENV)/.with-test
	$(RUN) python -m pytest -n 2 -m "slow and not long and not hpc"

# Statistics on whole examples and many seeds, and further variants.
test-long: $(VENV)/.with-test
	$(RUN) python -m pytest -n 2 -m "long and not hpc"

# The tests that need Debian's parallel HDF5, SLURM, R or Chromium, and the core MPI tests once more,
# on Open MPI. Installing these takes root.
test-hpc: $(HPC)/.installed $(VENV)/.installed
	PATH="$(abspath $(HPC))/bin:$$PATH" SERIAL_PYTHON="$(BIN)/python" \
		python -m pytest -n 2 --dist loadgroup -m "hpc or openmpi"

# 1,000 random kills, over five families of methods.
test-kills: $(VENV)/.with-test
	DREAM_MPI_KILLS=200 $(RUN) python -m pytest -n 2 -rP tests/driver/test_kills.py

# The MPI tests on Intel MPI, in an environment of its own.
test-intel:
	$(MAKE) VENV=.venv-intel MPI=impi .venv-intel/.with-test
	.venv-intel/bin/python -m pip install --quiet impi-devel  # for its mpicc
	I_MPI_ROOT="$(abspath .venv-intel)" PATH="$(abspath .venv-intel)/bin:$$PATH" I_MPI_FABRICS=shm \
		python -m pytest -n 2 -m "mpi and not hpc and not long"

# The quick tests on the oldest version of each dependency that pyproject.toml allows.
test-oldest:
	test -x .venv-oldest/bin/pip || $(PYTHON) -m venv .venv-oldest
	sed -nE '/^dependencies/,/^]/s/ *"(.*)>=(.*)",/\1==\2/p' pyproject.toml > .venv-oldest/pins.txt
	PIP_CONSTRAINT="$(abspath .venv-oldest)/pins.txt" $(MAKE) VENV=.venv-oldest test

# Ten minutes for each parser of users' files. SEED picks other inputs.
fuzz: $(VENV)/.installed
	for parser in table template instructions control_file expression; do \
		OPENBLAS_NUM_THREADS=1 $(RUN) python tests/helpers/fuzzing.py $$parser --seed $(or $(SEED),0) || exit 1; \
	done

lint: $(VENV)/.with-lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

# In an environment of its own, since the peers hold NumPy back. NAMES picks some benchmarks.
benchmark:
	$(MAKE) VENV=.venv-benchmark .venv-benchmark/.with-benchmark
	.venv-benchmark/bin/python -m bumps.dream.build_compiled
	.venv-benchmark/bin/python -m benchmarks $(NAMES)

$(VENV)/.installed: $(BUILD_INPUTS)
	test -x "$(BIN)/pip" || $(PYTHON) -m venv "$(VENV)"
	"$(BIN)/python" -m pip install --quiet --editable ".[$(MPI)]"
	touch $@

$(HPC)/.site: .ci/install-hpc
	bash .ci/install-hpc
	CFLAGS=-O0 HDF5_PKGCONFIG_NAME=hdf5-openmpi PYTHON=$(PYTHON) bash jobscripts/setup_site.sh "$(HPC)"
	touch $@

$(HPC)/.installed: $(HPC)/.site $(BUILD_INPUTS)
	"$(HPC)/bin/python" -m pip install --quiet --editable ".[test]"
	touch $@

$(VENV)/.with-%: $(VENV)/.installed
	"$(BIN)/python" -m pip install --quiet --editable ".[$*]"
	touch $@
