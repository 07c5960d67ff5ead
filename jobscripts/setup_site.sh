#!/usr/bin/env bash
# Installs dream_mpi against a cluster's own MPI and parallel HDF5.
#
#   module load python openmpi hdf5-parallel    # the names differ from site to site
#   bash jobscripts/setup_site.sh ~/envs/dream
#
# If HDF5 is not found, set HDF5_DIR to its prefix or HDF5_PKGCONFIG_NAME to its pkg-config name.
# On a Cray, set MPICC=cc. Load the same modules whenever you use the environment.
set -euo pipefail

environment=${1:?Name the folder for the new environment}
checkout=$(cd "$(dirname "$0")/.." && pwd)
export MPICC=${MPICC:-mpicc}

# With the compiler of pip's mpich, mpi4py would link to one MPI and h5py to another, and every
# run would abort.
compiler=$(command -v "$MPICC" || true)
if compgen -G "${compiler%/*}/../lib/python*/site-packages/mpich-*.dist-info" >/dev/null; then
    echo "$compiler comes from pip's mpich package, and not from the site's MPI." >&2
    echo "Run deactivate, or set MPICC to the site's compiler, and try again." >&2
    exit 2
fi

"${PYTHON:-python3}" -m venv "$environment"
pip=("$environment/bin/python" -m pip install --quiet)

# Built from source, and not from pip's cache, so that both link to the libraries loaded now.
# The `mpich` extra must stay out of this environment: it would bring a second MPI.
"${pip[@]}" --no-cache-dir --no-binary mpi4py mpi4py
"${pip[@]}" --upgrade numpy cython pkgconfig setuptools wheel
CC=$MPICC HDF5_MPI=ON "${pip[@]}" --no-cache-dir --no-build-isolation --no-binary h5py h5py
"${pip[@]}" "$checkout"

"$environment/bin/python" -m dream_mpi doctor
