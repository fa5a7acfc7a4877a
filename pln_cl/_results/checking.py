"""Check the model against its data: residuals, latent values, zeros and simulation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pln_cl._estimation.points import Stream
from pln_cl._inference import conditional, distribution
from pln_cl._inference.draws import poisson_draw
from pln_cl._messages import check_seed
from pln_cl._results.prediction import linear_predictor, sites_for
from pln_cl._threads import serial_blas
from pln_cl._typing import Array

if TYPE_CHECKING:
    from pln_cl._results.results import PLNResults


def resid_pearson(results: PLNResults) -> pd.DataFrame:
    counts, mu, sigma = _internal(results)
    return _frame(results, distribution.pearson_residuals(counts, mu, np.diag(sigma)))


def resid_quantile(results: PLNResults) -> pd.DataFrame:
    counts, mu, sigma = _internal(results)
    uniform = np.random.default_rng((results._options.seed, Stream.RESIDUALS)).random(counts.shape)
    return _frame(results, distribution.quantile_residuals(counts, mu, np.diag(sigma), uniform))


@serial_blas
def latent(results: PLNResults) -> pd.DataFrame:
    return _frame(
        results, conditional.latent_means(*_internal(results), results._options.n_threads)
    )


@serial_blas
def simulate(results: PLNResults, seed: Any) -> pd.DataFrame:
    _, mu, sigma = _internal(results)
    return _frame(results, poisson_draw(mu.T, sigma, np.random.default_rng(check_seed(seed))).T)


def check_zeros(results: PLNResults) -> pd.DataFrame:
    counts, mu, sigma = _internal(results)
    chance = np.where(np.isnan(counts), 0, 1 - distribution.presence(mu, np.diag(sigma)))
    # The exact distribution of each species' number of zeros, one site at a time.
    pmf = np.zeros((len(counts) + 1, counts.shape[1]))
    pmf[0] = 1
    for n_done, zero in enumerate(chance, 1):
        moved = pmf[:n_done] * zero
        pmf[:n_done] -= moved
        pmf[1 : n_done + 1] += moved
    observed, numbers = (counts == 0).sum(axis=0), np.arange(len(pmf))[:, None]
    smaller_tail = np.minimum(
        (pmf * (numbers <= observed)).sum(0), (pmf * (numbers >= observed)).sum(0)
    )
    columns = {
        "observed": observed,
        "expected": chance.sum(axis=0),
        "sd": np.sqrt((chance * (1 - chance)).sum(axis=0)),
        "pvalue": np.minimum(2 * smaller_tail, 1),
    }
    table = pd.DataFrame(columns).iloc[results.model._prepared.coordinates.rank]
    return table.set_axis(results.model.species.rename("species"))


def _internal(results: PLNResults) -> tuple[Array, Array, Array]:
    """Return counts, mu and Sigma in the internal order, which the table's cannot change."""
    order = results.model._prepared.coordinates.order
    mu = linear_predictor(results, sites_for(results))
    return results.model.endog[:, order], mu[:, order], results._layout.sigma(results._fit.theta)


def _frame(results: PLNResults, values: Array) -> pd.DataFrame:
    counts, rank = results.model._dataset.counts, results.model._prepared.coordinates.rank
    return pd.DataFrame(values[:, rank], counts.index, counts.columns)
