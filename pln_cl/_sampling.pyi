from pln_cl._utils.typing import Array

N_LANES: int
TILE_SIZE: int

def supported_lanes() -> int: ...

class Cells:
    def __init__(
        self,
        counts: Array,
        saturated: Array,
        mu: Array,
        blocks: Array,
        omega: Array,
        points: Array,
        first_tile: Array,
        n_particles: Array,
        alpha: float,
    ) -> None: ...
    def scores(self) -> Array: ...
    def moments(self, centre: Array, precision: Array) -> Array: ...
    def particles(self, n: int) -> tuple[Array, Array, Array]: ...

def count_derivatives(counts: Array, mu: Array, variance: Array) -> Array: ...

class Groups:
    def __init__(self, design: Array, groups: Array) -> None: ...
    def derivatives(
        self, counts: Array, offset: Array, params: Array
    ) -> tuple[Array, Array, Array]: ...

class Species:
    def __init__(
        self, counts: Array, offset: Array, design: Array, groups: Array | None
    ) -> None: ...
    def maximise(self, start: Array, tol: float, maxiter: int) -> Array: ...
    def profile(self, start: Array, floor: Array, top: Array) -> Array: ...
