"""How memory is managed in the processes that are wholly ours."""

import ctypes
import gc
import os
import sys
from pathlib import Path

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # from glibc's malloc.h
KEPT = 2**30  # bytes


def tune_memory() -> None:
    """Spend less time on giving it back."""
    # Importing torch makes a million objects that never die. Searching them for cycles again and again takes longer
    # than tracing an axon.
    gc.set_threshold(500_000)
    # glibc returns each large array to the system, from which it is slow to fetch again.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_MMAP_MAX, 0)
        mallopt(M_TRIM_THRESHOLD, KEPT)


def give_back() -> None:
    """Return what is free, if the process has grown large. Dask pauses a worker that stays near its limit, for good."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        if resident > KEPT:
            trim(0)
