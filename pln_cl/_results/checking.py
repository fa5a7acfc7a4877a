"""Check the model against its data: residuals, latent values, zeros and simulation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pln_cl._estimation.points import Stream
from pln_cl._inference import conditional, distribution
from pln_cl._inference.draws import poisson_draw
from pln_cl._records import Fit
from pln_cl._results.prediction import linear_predictor, sites_for
from pln_cl._utils.messages import check_seed
from pln_cl._utils.threads import serial_blas
from pln_cl._utils.typing import Array


def resid_pearson(fit: Fit) -> pd.DataFrame:
    counts, mu, sigma = _internal(fit)
    return _frame(fit, distribution.pearson_residuals(counts, mu, np.diag(sigma)))


def resid_quantile(fit: Fit) -> pd.DataFrame:
    counts, mu, sigma = _internal(fit)
    uniform = np.random.default_rng((fit.options.seed, Stream.RESIDUALS)).random(counts.shape)
    return _frame(fit, distribution.quantile_residuals(counts, mu, np.diag(sigma), uniform))


@serial_blas
def latent(fit: Fit) -> pd.DataFrame:
    return _frame(fit, conditional.latent_means(*_internal(fit), fit.options.n_threads))


@serial_blas
def simulate(fit: Fit, seed: Any) -> pd.DataFrame:
    _, mu, sigma = _internal(fit)
    return _frame(fit, poisson_draw(mu.T, sigma, np.random.default_rng(check_seed(seed))).T)


def check_zeros(fit: Fit) -> pd.DataFrame:
    counts, mu, sigma = _internal(fit)
    presence = np.where(np.isnan(counts), 1, distribution.presence(mu, np.diag(sigma)))
    chance, observed = 1 - presence, (counts == 0).sum(axis=0)
    # scipy's upper tail is one less its lower, which loses small values; so count the presences.
    smaller_tail = np.minimum(
        stats.poisson_binom.cdf(observed, chance.T),
        stats.poisson_binom.cdf(len(counts) - observed, presence.T),
    )
    columns = {
        "observed": observed,
        "expected": chance.sum(axis=0),
        "sd": np.sqrt((chance * (1 - chance)).sum(axis=0)),
        "pvalue": np.minimum(2 * smaller_tail, 1),
    }
    table = pd.DataFrame(columns).iloc[fit.spec.prepared.coordinates.rank]
    return table.set_axis(fit.spec.species.rename("species"))


def _internal(fit: Fit) -> tuple[Array, Array, Array]:
    """Return counts, mu and Sigma in the internal order, which the table's cannot change."""
    order = fit.spec.prepared.coordinates.order
    mu = linear_predictor(fit, sites_for(fit))
    return fit.spec.counts[:, order], mu[:, order], fit.spec.layout.sigma(fit.theta)


def _frame(fit: Fit, values: Array) -> pd.DataFrame:
    counts, rank = fit.spec.dataset.counts, fit.spec.prepared.coordinates.rank
    return pd.DataFrame(values[:, rank], counts.index, counts.columns)
