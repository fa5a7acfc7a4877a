"""Check the settings of a fit."""

from __future__ import annotations

from typing import Any

from pln_cl._estimation.points import MAX_PARTICLES
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._methods import FORMER_NAMES, METHODS, Method
from pln_cl._methods.support import MIXED
from pln_cl._utils.messages import check_choice, check_integer, check_seed
from pln_cl._utils.threads import default_threads


def find_method(name: str, problem: Problem) -> Method:
    name = FORMER_NAMES.get(name, name) if isinstance(name, str) else name
    check_choice("method", name, METHODS)
    if METHODS[name].suits(problem):
        return METHODS[name]
    if name == "isem":  # the default stands for the likelihood's maximum, however it is reached
        return next(method for method in METHODS.values() if method.suits(problem))
    if problem.random:
        raise ValueError(f"method={name!r} does not support {MIXED.words}. Leave out method.")
    remedy = "" if problem.layout.has_pairs else ", or use larger blocks on up to 1,000 species"
    raise ValueError(f"method={name!r} does not suit this model. Leave it out{remedy}.")


def make_options(
    method: Method,
    seed: Any,
    maxiter: Any,
    tol: Any,
    n_particles: Any,
    n_threads: Any,
    n_jobs: Any = 1,
    disp: bool | None = None,
) -> Options:
    """Return checked settings, with the method's defaults for those that are None."""
    if tol is not None and not tol > 0:
        raise ValueError(f"tol must be positive, not {tol}.")
    if n_particles is not None:
        if not method.draws_particles:
            raise ValueError(f"method={method.name!r} draws no particles; leave out n_particles.")
        n_particles = check_integer("n_particles", n_particles, 16, MAX_PARTICLES)
    if n_jobs is not None and check_integer("n_jobs", n_jobs, -(2**20)) == 0:
        raise ValueError("n_jobs must not be 0. Give a number of workers, or -1 for all.")
    maxiter = method.maxiter if maxiter is None else check_integer("maxiter", maxiter, 0)
    tol, seed = method.tol if tol is None else float(tol), check_seed(seed)
    n_threads = default_threads() if n_threads is None else check_integer("n_threads", n_threads, 1)
    return Options(maxiter, tol, seed, n_particles, n_threads, n_jobs, disp)
