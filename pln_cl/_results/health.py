"""What may be wrong with a fit: separation, convergence, Monte Carlo error, and thin data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    PerfectSeparationWarning,
    ValueWarning,
)

from pln_cl._estimation.fit import HISTORY_COLUMNS, Fit, Options
from pln_cl._estimation.isem import monte_carlo_shifts
from pln_cl._messages import listing, warn
from pln_cl._threads import serial_blas
from pln_cl._typing import Array

if TYPE_CHECKING:
    from pln_cl._model import PLN
    from pln_cl._results.results import PLNResults

FEW_SITES = 5
_SAFE_BLOCK_SIZE = 7
_WILD_GAP, _WILD_VARIANCE = 8, 400  # of log-rates
NOISY = 0.1  # Monte Carlo error, in standard errors


def separated_places(model: PLN) -> Array:
    """Return the places in ``params`` of the coefficients that have no finite estimate."""
    prepared = model._prepared
    coefficients = prepared.coordinates.to_user[: prepared.whole.layout.n_coef]
    return np.flatnonzero(~prepared.estimable(coefficients))


def warn_of_separation(model: PLN) -> None:
    names = model._names[separated_places(model)]
    if len(names):
        warn(
            f"Separation: there is no finite estimate for {listing(names, 12)}, because a species "
            "is absent (or was never counted) in part of the design. The tables mark these, and "
            "results.separated lists them. The other estimates are valid, and whole terms can "
            "still be tested.",
            PerfectSeparationWarning,
        )


def warn_of_overfitting(model: PLN) -> None:
    """Within a block, a species is in effect regressed on all the others' latent values."""
    k = model._prepared.whole.blocks.shape[1]
    rare = model.species[(model.endog > 0).sum(axis=0) < k]
    if k > _SAFE_BLOCK_SIZE and len(rare):
        warn(
            f"Blocks of {k} species overfit {listing(rare)}, which are present at fewer than {k} "
            "sites: their effects and variances come out too large, and their intervals too "
            "narrow. For those species, use the default block_size.",
            ValueWarning,
        )


def warn_if_wild(model: PLN, theta: Array) -> bool:
    """Return whether a start has led so far from the counts that a fit could stop at nonsense."""
    problem = model._prepared.reduced
    variance = np.diag(problem.layout.sigma(theta))[:, None]
    excess = np.where(problem.seen, problem.mu(theta) - np.log1p(problem.counts), 0)
    # Any low rate suits a zero.
    gap = np.where(problem.counts > 0, np.abs(excess), excess) - 4 * np.sqrt(variance)
    wild = ((gap > _WILD_GAP) | (variance > _WILD_VARIANCE)).any(axis=1)
    if wild.any():
        names = listing(model.species[wild[model._prepared.coordinates.rank]])
        warn(
            f"start_params leads too far from the counts of {names}, so the default start is used. "
            "Check its order and its units.",
            ValueWarning,
        )
    return bool(wild.any())


def warn_unless_converged(fit: Fit, options: Options) -> None:
    if not fit.converged:
        advice = (
            "Raise maxiter" if fit.n_iter >= options.maxiter else "It stalled: raise n_particles"
        )
        warn(
            f"The fit did not converge in {fit.n_iter} iterations, so its estimates and tests "
            f"should not be used. {advice}, or leave out the rarest species.",
            ConvergenceWarning,
        )


def history(fit: Fit) -> pd.DataFrame:
    return pd.DataFrame(fit.history, columns=HISTORY_COLUMNS).rename_axis("iteration")


def ess(results: PLNResults) -> pd.DataFrame:
    sites = results.model._dataset.counts.index
    values = results._fit.extras.get("ess", np.empty((0, len(sites))))
    return pd.DataFrame(values, columns=sites).rename_axis("block")


@serial_blas
def mcse(results: PLNResults) -> pd.Series:
    prepared, fit, options = results.model._prepared, results._fit, results._options
    if results.method == "isem":
        draws = monte_carlo_shifts(prepared.reduced, fit, options.seed, options.n_threads)
    else:  # the last iterates of the plain EM; the variational fit has no such error
        draws = fit.extras.get("recent", fit.theta[None])
    spread = (prepared.coordinates.to_user @ draws.T).std(axis=1, ddof=min(len(draws) - 1, 1))
    return pd.Series(
        np.where(results._estimable, spread, np.nan), results.params.index, name="mcse"
    )


def thin_species(model: PLN) -> Array:
    """(p,): whether a species is present at too few sites for large-sample errors."""
    enough = max(FEW_SITES, model.exog.shape[1] + 2, model._prepared.whole.blocks.shape[1])
    return (model.endog > 0).sum(axis=0) < enough


def thin_coefficients(model: PLN) -> Array:
    """(p, d): the same, or present at under three sites on one side of an indicator column."""
    present = (model.endog > 0).astype(float).T
    indicator = np.isin(model.exog, (0, 1)).all(axis=0) & (model.exog == 0).any(axis=0)
    fewer_side = np.minimum(present @ (model.exog != 0), present @ (model.exog == 0))
    return thin_species(model)[:, None] | (indicator & (fewer_side < 3))
