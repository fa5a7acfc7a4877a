"""How much memory is free, and arrays laid out for the cache."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np
import psutil

from pln_cl._utils.typing import Array

_SURELY_FREE = 2**29  # bytes; asking the system takes longer than a small fit
_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For cgroups 2 and 1: the folder, the files of the limit and the use, and the cache in that use.
_VERSIONS = (
    ("", "memory.max", "memory.current", "(?:in)?active_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_(?:in)?active_file"),
)


def free_memory() -> float:
    """Return the bytes that this process can still take, within any container's or job's limit."""
    return float(min(psutil.virtual_memory().available, *_room_in_groups(), float("inf")))


def shortage(size: float) -> str:
    """Say how much is free if ``size`` bytes would not fit, and otherwise nothing."""
    free = free_memory() if size > _SURELY_FREE else float("inf")
    return f"{free / 1e9:.1f} GB is free" if size > free else ""


def _room_in_groups() -> Iterator[int]:
    """Yield what is left under each limit: that of the process's own group, and each parent's."""
    own: dict[str, str] = {}
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        own |= dict.fromkeys(controllers.split(","), path.lstrip("/"))
    for controller, limit_file, use_file, cache in _VERSIONS:
        group = PurePosixPath(own.get(controller, ""))
        for folder in (_GROUPS / controller / part for part in (group, *group.parents)):
            limit, used = _read(folder / limit_file), _read(folder / use_file)
            if limit.isdecimal():
                cached = re.findall(rf"^{cache} (\d+)", _read(folder / "memory.stat"), re.MULTILINE)
                taken = int(used or 0) - sum(map(int, cached))  # the kernel gives cache back
                yield int(limit) - max(taken, psutil.Process().memory_info().rss)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def aligned(shape: tuple[int, ...]) -> Array:
    """Return an empty array in which none of the kernel's vectors straddles two cache lines."""
    space = np.empty(math.prod(shape) + 8)
    return space[-space.ctypes.data % 64 // 8 :][: len(space) - 8].reshape(shape)
