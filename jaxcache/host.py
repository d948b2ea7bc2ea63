"""The machine that this process runs on."""

import os


def cores() -> int:
    """How many cores the process may use, which under a job scheduler is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
