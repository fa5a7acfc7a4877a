"""Replace a file only once its successor is whole."""

from __future__ import annotations

import os
import shutil
import stat
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` on success, and is removed on failure."""
    path = Path(path).expanduser().resolve()
    with drafted(path) as draft:
        with finished(draft, path):
            yield draft
        draft.replace(path)


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside another, and remove whatever is then left there."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist; create it first.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def finished(draft: Path, path: Path) -> Iterator[None]:
    """Make the draft that is being written fit to replace a file. An error names that file."""
    earlier = path.stat() if path.is_file() else None
    try:
        if earlier is not None:  # what was private stays so while it is being written
            draft.touch(0o600)
        yield
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
    except OSError as error:
        if error.errno and str(error.filename or draft) == str(draft):
            error.filename = str(path)
        raise
    if earlier is not None:
        _keep_access(earlier, draft)


def replace_all(drafts: Mapping[Path, Path | None]) -> None:
    """Put drafts in their files' places, and remove the files that have none; or change nothing."""
    with ExitStack() as stack:
        spares = {path: stack.enter_context(drafted(path)) for path in drafts if path.exists()}
        for path, spare in spares.items():
            try:
                os.link(path, spare)
            except OSError:  # some file systems have no links
                shutil.copy2(path, spare)
        begun = []
        try:
            for path, draft in drafts.items():
                begun.append(path)
                _put(draft, path)
        except BaseException:  # Ctrl-C above all
            for path in begun:
                with suppress(OSError):
                    _put(spares.get(path), path)
            raise


def _put(source: Path | None, path: Path) -> None:
    if source is None:
        path.unlink(missing_ok=True)
    else:
        source.replace(path)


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
