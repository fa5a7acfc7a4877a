"""Save a fit and read it back: the schema, its migrations, and the way to and from a Fit."""

from __future__ import annotations

import os

from pln_cl._io import archive
from pln_cl._records import Fit
from pln_cl._saving import conversion, schema


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    archive.write(path, conversion.to_saved(fit), schema.VERSION)


def load(path: str | os.PathLike[str]) -> Fit:
    contents, version = archive.read(path, schema.VERSION)
    with archive.damage_reported(path):
        return conversion.from_saved(schema.migrate(contents, version))
