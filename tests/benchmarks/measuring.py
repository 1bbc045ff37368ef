import multiprocessing
import re
import time
from pathlib import Path


def timed(work, *arguments, **options):
    """Seconds, and the result."""
    start = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - start, result


def _with_peak(work, arguments):
    result = work(*arguments)
    return result, int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def in_fresh_process(work, *arguments):
    """The result, and the process's peak memory in MB. Linux only."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_with_peak, (work, arguments))
