"""Holds what is needed to open an HDF5 file without a lock, on any build of HDF5.

No file is changed once it has its name, and locks often fail on Lustre and NFS.
"""

from __future__ import annotations

import os

import h5py


def without_lock() -> dict[str, bool]:
    """Returns the keywords for `h5py.File`. An older HDF5 is told through the environment."""
    version = tuple(h5py.version.hdf5_version_tuple)
    if version >= (1, 12, 1) or (1, 10, 7) <= version < (1, 11):
        return {"locking": False}
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    return {}
