"""Put files in the results' folder, and never replace or remove one that we did not write.

A hidden record holds the checksums of what was written. So a file is ours only while it is
unchanged, whatever its name or its columns.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from pln_cl._io.atomic import drafted, finished, replace_all, replacing
from pln_cl._report.unrecorded import recognised
from pln_cl._utils.messages import listing

RECORD = ".pln-cl.json"
_FORMAT = "pln-cl results"


@dataclass(frozen=True)
class Folder:
    """Where a run writes, and the files that it reads."""

    path: Path
    inputs: tuple[Path, ...]

    @classmethod
    def of(cls, path: Path, inputs: Iterable[Path]) -> Folder:
        # As `replacing` reads a path, so that what is checked is what is written.
        return cls(Path(os.path.realpath(path.expanduser())), tuple(x.expanduser() for x in inputs))

    def check(self, names: Collection[str]) -> dict[str, str]:
        """Refuse if these files cannot be written. Return the checksums of those that are ours."""
        nearest = next(path for path in (self.path, *self.path.parents) if os.path.lexists(path))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise ValueError(f"--out: {nearest} is not a folder that can be written to.")
        present = [path for name in names if os.path.lexists(path := self.path / name)]
        for path in present:
            if path.is_dir():
                raise ValueError(f"--out: {path} is a folder, where a file must go. Move it.")
            if source := self._input_at(path):
                raise ValueError(
                    f"--out: the results would replace {path}, which this run reads as {source}. "
                    "Give another --out, or move or rename that file."
                )
        ours = self._ours()
        if foreign := [_as_listed(path) for path in present if path.name not in ours]:
            it = "it" if len(foreign) == 1 else "them"
            raise ValueError(
                f"--out: the results would replace {listing(foreign, len(foreign))} in "
                f"{self.path}. pln-cl has no record of writing {it}, or finds {it} changed since. "
                f"Give another --out, or move, rename or delete {it}."
            )
        for path in (self.path / name for name in ours):
            if not self._input_at(path):
                path.open("r+b").close()  # fails while a spreadsheet holds the file
        return ours

    def write(
        self, writers: Mapping[str, bytes | Callable[[Path], object]], keep_others: bool = False
    ) -> None:
        """Write the files, and remove our others. None is replaced until all are complete."""
        self.check(writers)
        self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            drafts = {self.path / x: stack.enter_context(drafted(self.path / x)) for x in writers}
            for path, draft in drafts.items():
                with finished(draft, path):
                    if isinstance(source := writers[path.name], bytes):
                        draft.write_bytes(source)
                    else:
                        source(draft)
            new = {path.name: _checksum(draft) for path, draft in drafts.items()}
            old = self.check(writers)  # saving a large fit takes a while
            self._record(old, new)  # if the run is cut short, files of both are still ours
            stale = [self.path / name for name in old if name not in new and not keep_others]
            gone = [  # they would pass for results of this fit
                path
                for path in stale
                if not self._input_at(path)
                and not any(
                    _is_same(path, x) for x in drafts if x.name.lower() == path.name.lower()
                )
            ]
            replace_all({**drafts, **dict.fromkeys(gone)})
        self._record({k: v for k, v in old.items() if (self.path / k).exists()} | new)

    def _input_at(self, path: Path) -> Path | None:
        return next((source for source in self.inputs if _is_same(source, path)), None)

    def _ours(self) -> dict[str, str]:
        recorded = self._recorded()
        found = {name: _checksum(self.path / name) for name in recognised(self.path)}
        for name, checksums in recorded.items():
            path = self.path / name
            with suppress(OSError):  # what cannot be read is not known to be ours
                is_plain = path.name == name and path.is_file() and not path.is_symlink()
                if is_plain and (checksum := _checksum(path)) in checksums:
                    found[name] = checksum
        return found

    def _recorded(self) -> dict[str, list[str]]:
        path = self.path / RECORD
        if not os.path.lexists(path):
            return {}
        with suppress(ValueError, LookupError, TypeError, AttributeError):
            if path.is_file() and not path.is_symlink():
                record = json.loads(path.read_bytes())
                if record["format"] == _FORMAT:
                    return {name: list(sums) for name, sums in record["sha256"].items()}
        raise ValueError(
            f"--out: {path} is damaged, or is not pln-cl's record of the files that it wrote. Give "
            "another --out, or move that file and any earlier results."
        )

    def _record(self, *runs: Mapping[str, str]) -> None:
        names = sorted({name for run in runs for name in run})
        checksums = {name: [run[name] for run in runs if name in run] for name in names}
        text = json.dumps({"format": _FORMAT, "sha256": checksums}, indent=1)
        with replacing(self.path / RECORD) as temporary:
            temporary.write_bytes(f"{text}\n".encode())


def _checksum(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(2**20):
            digest.update(chunk)
    return digest.hexdigest()


def _is_same(one: Path, other: Path) -> bool:
    """Return whether two paths lead to one file: by a link, or where case is ignored."""
    try:
        return one.samefile(other)
    except OSError:
        return False


def _as_listed(path: Path) -> str:
    """Return a file's name as its folder spells it, which may be in another case."""
    alike = [name for name in os.listdir(path.parent) if name.lower() == path.name.lower()]
    return alike[0] if len(alike) == 1 else path.name
