"""Check the settings of a fit."""

from __future__ import annotations

from typing import Any

from pln_cl._estimation.points import MAX_PARTICLES
from pln_cl._estimation.solution import Options
from pln_cl._methods import METHODS, Method
from pln_cl._utils.messages import check_choice, check_integer, check_seed
from pln_cl._utils.threads import default_threads


def find_method(name: str) -> Method:
    check_choice("method", name, METHODS)
    return METHODS[name]


def make_options(
    method: Method, seed: Any, maxiter: Any, tol: Any, n_particles: Any, n_threads: Any
) -> Options:
    """Return checked settings, with the method's defaults for those that are None."""
    if tol is not None and not tol > 0:
        raise ValueError(f"tol must be positive, not {tol}.")
    if n_particles is not None:
        if not method.draws_particles:
            raise ValueError(f"method={method.name!r} draws no particles; leave out n_particles.")
        n_particles = check_integer("n_particles", n_particles, 16, MAX_PARTICLES)
    return Options(
        maxiter=method.maxiter if maxiter is None else check_integer("maxiter", maxiter, 0),
        tol=method.tol if tol is None else float(tol),
        seed=check_seed(seed),
        n_particles=n_particles,
        n_threads=default_threads()
        if n_threads is None
        else check_integer("n_threads", n_threads, 1),
    )
