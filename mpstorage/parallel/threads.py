"""Spreading independent steps over the machine's cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Found = TypeVar("Found")

WORKERS = min(4, os.cpu_count() or 1)
THREADS_FROM = 20_000  # numbers per item; with fewer, the interpreter takes the time


def each(work: Callable[[Item], Found], items: Iterable[Item], numbers: int) -> list[Found]:
    """`numbers` is roughly how many the work on one item goes through."""
    if numbers < THREADS_FROM or os.environ.get("OMP_NUM_THREADS") == "1":  # as in worker processes
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(WORKERS)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
