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
    def sums(self, design: Array, observed: Array | None) -> tuple[Array, Array, Array]: ...
    def moments(self, centre: Array, precision: Array) -> Array: ...
    def particles(self, n: int) -> tuple[Array, Array, Array]: ...

def count_derivatives(counts: Array, mu: Array, variance: Array) -> Array: ...

class Mixed:
    def __init__(self, effects: Array, z: Array, *envelope: Array) -> None: ...
    def derivatives(
        self,
        counts: Array,
        mu: Array,
        covariance: Array,
        stand_ins: Array,
        tol: Array,
        design: Array,
        directions: Array,
    ) -> Array: ...
    def cells(
        self, counts: Array, mu: Array, covariance: Array, stand_ins: Array, tol: Array
    ) -> tuple[Array, Array]: ...
    def residuals(self, weights: Array, covariance: Array, columns: Array) -> Array: ...

class Species:
    def __init__(self, counts: Array, offset: Array, design: Array) -> None: ...
    def maximise(self, start: Array, tol: float, maxiter: int) -> Array: ...
    def profile(self, start: Array, floor: Array, top: Array) -> Array: ...
