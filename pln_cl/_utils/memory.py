"""How much memory is free."""

from __future__ import annotations

from pathlib import Path

import psutil


def free_memory() -> float:
    """Return the bytes that this process can still take, within any container's limit."""
    free = float(psutil.virtual_memory().available)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limit = int(Path("/sys/fs/cgroup", name).read_text())
        except (OSError, ValueError):
            continue
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free
