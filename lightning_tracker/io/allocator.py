"""A setting of the C library's allocator, for the processes that are wholly ours."""

import ctypes
import sys

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # from glibc's malloc.h
KEPT = 256 * 2**20  # bytes


def keep_freed_memory() -> None:
    """Have glibc reuse freed arrays. It would return each to the system, from which it is slow to fetch again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_MMAP_MAX, 0)
        mallopt(M_TRIM_THRESHOLD, KEPT)
