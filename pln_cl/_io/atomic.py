"""Replace a file only once its successor is whole."""

from __future__ import annotations

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` on success, and is removed on failure."""
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist; create it first.")
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    earlier = path.stat() if path.is_file() else None
    try:
        if earlier is not None:  # what was private stays so while it is being written
            temporary.touch(0o600)
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if earlier is not None:
            _keep_access(earlier, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _keep_access(earlier: os.stat_result, path: Path) -> None:
    """Give a file the owners and the mode of the one that it replaces, where that is allowed."""
    mode = stat.S_IMODE(earlier.st_mode)
    if hasattr(os, "chown"):
        for owners in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, *owners)
        if path.stat().st_gid != earlier.st_gid:  # another group gets no more than anyone else
            mode = mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with suppress(OSError):  # some file systems have no modes
        path.chmod(mode)
