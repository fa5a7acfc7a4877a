"""Choose the build of the compiled kernel that suits this processor."""

from __future__ import annotations

import importlib.util
from types import ModuleType
from typing import TYPE_CHECKING

try:
    from pln_cl import _sampling
except ImportError as error:
    raise ImportError(
        "pln_cl's kernel is not compiled. If this is a source checkout, run `pip install -e .` "
        "in it, or start Python from another folder to use an installed copy."
    ) from error

_WIDER = {"pln_cl._kernel.sampling_avx2": 4, "pln_cl._kernel.sampling_avx512": 8}


def available_builds() -> list[ModuleType]:
    """Return the builds that this processor can run, narrowest first."""
    builds: list[ModuleType] = [_sampling]
    for name, lanes in _WIDER.items():
        # Importing a build runs its code, so the processor is asked first.
        if lanes <= _sampling.supported_lanes() and importlib.util.find_spec(name):
            builds.append(importlib.import_module(name))
    return builds


if TYPE_CHECKING:
    from pln_cl import _sampling as _widest
else:
    _widest = available_builds()[-1]
Cells = _widest.Cells
Mixed = _widest.Mixed
MixedClimber = _widest.MixedClimber
Pairs = _widest.Pairs
Species = _widest.Species
count_derivatives = _widest.count_derivatives
hermite_means = _widest.hermite_means
TILE_SIZE = _sampling.TILE_SIZE
