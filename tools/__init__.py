"""Scripts for developers. Run one from the project's root, as in `python -m tools.benchmarks.speed`."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # before torch is imported; a second thread spoils timings
