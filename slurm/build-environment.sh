#!/usr/bin/env bash
# Builds a Python environment on the site's MPI, with a parallel h5py, and installs viro-hpc in it.
#
#   slurm/build-environment.sh FOLDER [REQUIREMENT]
#
# Load the site's MPI and parallel HDF5 modules first. REQUIREMENT is what pip installs last; it
# defaults to the checkout that holds this script. Set HDF5_DIR if pkg-config does not know HDF5,
# and PYTHON, MPICC or CFLAGS to pick an interpreter, a compiler wrapper or its flags.
set -euo pipefail

folder=${1:?usage: build-environment.sh FOLDER [REQUIREMENT]}
requirement=${2:-$(cd "$(dirname "$0")/.." && pwd)}
mpicc=${MPICC:-mpicc}

fail() { echo "build-environment.sh: $*" >&2; exit 2; }

command -v "$mpicc" >/dev/null || fail "$mpicc is not on PATH. Load the site's MPI module."
if [ -z "${HDF5_DIR:-}" ] && [ -z "${HDF5_PKGCONFIG_NAME:-}" ]; then
    for name in hdf5-openmpi hdf5-mpich hdf5; do
        if pkg-config --exists "$name" 2>/dev/null; then
            export HDF5_PKGCONFIG_NAME=$name
            break
        fi
    done
    [ -n "${HDF5_PKGCONFIG_NAME:-}" ] ||
        fail "no HDF5 found. Load the site's parallel HDF5 module, or set HDF5_DIR."
fi

"${PYTHON:-python3}" -m venv "$folder"
python=$folder/bin/python
if "$python" -m pip show --quiet mpich 2>/dev/null; then
    fail "$folder holds the mpich wheel, which would hide the site's MPI. Use a new folder."
fi

is_parallel() { "$python" -c 'import h5py, sys; sys.exit(not h5py.get_config().mpi)' 2>/dev/null; }

if ! is_parallel; then
    # With build isolation, pip would first compile an old mpi4py, which takes over ten minutes.
    # Numba comes now so that h5py is built against a NumPy that Numba accepts.
    "$python" -m pip install --quiet --upgrade setuptools wheel Cython pkgconfig numba mpi4py
    CFLAGS=${CFLAGS:--O1 -g0} CC=$mpicc HDF5_MPI=ON "$python" -m pip install --quiet \
        --no-cache-dir --force-reinstall --no-deps --no-build-isolation --no-binary=h5py h5py
fi
"$python" -m pip install --quiet "$requirement"
is_parallel || fail "h5py was built without MPI. Is this HDF5 a parallel build?"
echo "Ready. Check it with: $folder/bin/viro doctor"
