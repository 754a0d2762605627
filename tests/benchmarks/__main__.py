"""Print every benchmark table: `python tests/benchmarks`, after installing the `bench` extra."""

import os

# One core for both sides. This must be set before NumPy loads.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import nist
import speed

speed.main()
print()
nist.main()
