"""What may be wrong with a fit: separation, convergence, Monte Carlo error, and thin data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pln_cl import exceptions
from pln_cl._estimation.solution import HISTORY_COLUMNS, Options, Solution
from pln_cl._records import Fit, Specification
from pln_cl._utils.messages import listing, warn
from pln_cl._utils.typing import Array

_FEW_SITES = 5  # with fewer presences, large-sample errors mean little
_FEW_ON_ONE_SIDE = 3  # likewise, among the sites where a 0/1 column is 0, or those where it is 1
_SAFE_BLOCK_SIZE = 7  # larger blocks overfit rare species (docs/evidence/intervals.md)
# No sound fit has a log-rate that misses its count by four latent standard deviations plus this
# gap, or such a variance.
_WILD_GAP, _WILD_VARIANCE = 8, 400
NOISY = 0.1  # Monte Carlo error, in standard errors, from which a p-value moves visibly


def warn_of_separation(spec: Specification) -> None:
    if len(names := spec.names[spec.separated]):
        message = (
            f"Separation: the numbers for {listing(names, 2)} mean nothing, as a species is absent "
            "from a whole group, or was never counted there (see results.separated). Read "
            "coef_table or species_tests instead. The other estimates are valid."
        )
        warn(message, exceptions.SeparationWarning, names)


def warn_of_overfitting(spec: Specification) -> None:
    """Within a block, a species is in effect regressed on all the others' latent values."""
    k = spec.prepared.whole.blocks.shape[1]
    rare = spec.species[spec.n_present < k]
    if k > _SAFE_BLOCK_SIZE and len(rare):
        message = (
            f"Blocks of {k} species overfit {listing(rare)}, which are present at fewer than {k} "
            "sites: their effects and variances come out too large, and their intervals too "
            "narrow. For those species, use the default block_size."
        )
        warn(message, exceptions.SmallSampleWarning, rare)


def warn_if_wild(spec: Specification, theta: Array) -> bool:
    """Return whether a start has led so far from the counts that a fit could stop at nonsense."""
    problem = spec.prepared.reduced
    variance = problem.total_variances(theta)
    excess = np.where(problem.seen, problem.mu(theta) - np.log1p(problem.counts), 0)
    # Any low rate suits a zero.
    gap = np.where(problem.counts > 0, np.abs(excess), excess) - 4 * np.sqrt(variance)
    wild = ((gap > _WILD_GAP) | (variance > _WILD_VARIANCE)).any(axis=1)
    if wild.any():
        names = spec.species[wild[spec.prepared.coordinates.rank]]
        message = (
            f"start_params leads too far from the counts of {listing(names)}, so the default "
            "start is used. Check its order and its units."
        )
        warn(message, exceptions.LeftOutWarning, names)
    return bool(wild.any())


def unfitted(spec: Specification, solution: Solution, options: Options) -> Array:
    """(p,): whether each species' fit failed. In a joint fit, all do or none."""
    if "distance" not in solution.extras:
        return np.full(len(spec.species), not solution.converged)
    return ~(solution.extras["distance"] < options.tol)[spec.prepared.coordinates.rank]


def warn_unless_converged(spec: Specification, solution: Solution, options: Options) -> None:
    if solution.converged:
        return
    which, stalled = "The fit", "It stalled: raise n_particles"
    failed = unfitted(spec, solution, options)
    if "distance" in solution.extras:  # the species were fitted one by one
        which, stalled = f"The fit of {listing(spec.species[failed])}", "It stalled: raise tol"
    advice = "Raise maxiter" if solution.n_iter >= options.maxiter else stalled
    message = (
        f"{which} did not converge in {solution.n_iter} iterations, so its estimates and tests "
        f"should not be used. {advice}, or leave out the rarest species."
    )
    warn(message, exceptions.NotConvergedWarning, spec.species[failed])


def warn_of_inner_fits(spec: Specification, failed: Array, where: str) -> None:
    """Report the internal species whose own fits did not converge within another computation."""
    if len(failed):
        names = spec.species[np.sort(spec.prepared.coordinates.order[failed])]
        message = (
            f"In {where}, the fit of {listing(names)} alone did not converge, so the results for "
            "those species should not be used. Leave them out, or use fewer covariates."
        )
        warn(message, exceptions.NotConvergedWarning, names)


def history(solution: Solution) -> pd.DataFrame:
    table = pd.DataFrame(solution.history, columns=HISTORY_COLUMNS, copy=True)
    return table.rename_axis("iteration")


def ess(fit: Fit) -> pd.DataFrame:
    sites = fit.spec.sites
    values = fit.solution.extras.get("ess", np.empty((0, len(sites))))
    return pd.DataFrame(values, columns=sites, copy=True).rename_axis("block")


def thin_species(spec: Specification) -> Array:
    """(p,): whether a species is present at too few sites for large-sample errors."""
    enough = max(_FEW_SITES, spec.exog.shape[1] + 2, spec.prepared.whole.blocks.shape[1])
    return spec.n_present < enough


def thin_coefficients(spec: Specification) -> Array:
    """(p, d): whether a species is thin, or is present at few of a 0/1 column's zeros or ones."""
    present = (spec.counts > 0).astype(float).T
    indicator = np.isin(spec.exog, (0, 1)).all(axis=0) & (spec.exog == 0).any(axis=0)
    fewer_side = np.minimum(present @ (spec.exog != 0), present @ (spec.exog == 0))
    return thin_species(spec)[:, None] | (indicator & (fewer_side < _FEW_ON_ONE_SIDE))
