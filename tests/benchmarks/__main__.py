"""Print every benchmark table: `python tests/benchmarks`, after installing the `bench` extra."""

import os
import sys
from pathlib import Path

# One core for both sides. This must be set before NumPy loads.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
sys.path.append(str(Path(__file__).parents[1] / "support"))  # problems that the tests use too

import fitting
import many_curves
import speed

speed.main()
print()
fitting.main()
print()
many_curves.main()
