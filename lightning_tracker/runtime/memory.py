"""Tuning the garbage collector and the allocator, in the package's own processes: commands and workers."""

import ctypes
import gc
import os
import sys
from pathlib import Path

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # from glibc's malloc.h
RETAINED_BYTES = 2**30  # a process may keep this much, rather than return it to the system


def tune_memory() -> None:
    """Make this process spend less time on collecting garbage and on returning memory to the system."""
    # Importing torch makes a million objects that never die. Searching them for cycles again and again takes longer
    # than tracing an axon.
    gc.set_threshold(500_000)
    # glibc returns each large array to the system, from which it is slow to fetch again.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_MMAP_MAX, 0)
        mallopt(M_TRIM_THRESHOLD, RETAINED_BYTES)


def release_free_memory() -> None:
    """Return free memory to the system if the process has grown large.

    Dask pauses a worker that stays near its memory limit, and would never resume it.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        if resident > RETAINED_BYTES:
            trim(0)
