"""Check the model against its data: residuals, latent values, zeros and simulation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pln_cl._estimation.points import Stream
from pln_cl._inference.prediction import conditional, distribution
from pln_cl._inference.prediction.draws import effects_draw, poisson_draw
from pln_cl._records import Fit
from pln_cl._results.prediction.expected import linear_predictor, sites_for
from pln_cl._results.prediction.random_effects import posterior, term_correlations
from pln_cl._results.working import working
from pln_cl._utils.messages import check_seed, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import PredictionWarning

_ALL = slice(None)


def resid_pearson(fit: Fit) -> pd.DataFrame:
    counts, mu, variances = _internal(fit)
    return _frame(fit, distribution.pearson_residuals(counts, mu, variances))


@working("residuals")
def resid_quantile(fit: Fit, some: slice = _ALL) -> pd.DataFrame:
    counts, mu, variances = _internal(fit, some)
    uniform = np.random.default_rng((fit.options.seed, Stream.RESIDUALS)).random(counts.shape)
    return _frame(fit, distribution.quantile_residuals(counts, mu, variances, uniform), some)


@working("latent values")
def latent(fit: Fit) -> pd.DataFrame:
    if fit.spec.random:
        return _frame(fit, posterior(fit).own.T)
    counts, mu, variances = _internal(fit)
    if not fit.spec.layout.has_pairs:
        return _frame(fit, conditional.own_latent_means(counts, mu, variances[0]))
    sigma = fit.spec.layout.sigma(fit.theta)
    return _frame(fit, conditional.latent_means(counts, mu, sigma, fit.options.n_threads))


@working("simulating")
def simulate(fit: Fit, seed: Any) -> pd.DataFrame:
    mu, sigma = _internal(fit)[1].T, fit.spec.layout.variances(fit.theta)
    rng = np.random.default_rng(check_seed(seed))
    if random := fit.spec.random:
        values = fit.spec.layout.own(fit.theta).random
        mu = mu + effects_draw(random, values, term_correlations(fit), rng)
    if fit.spec.layout.has_pairs:
        sigma = fit.spec.layout.sigma(fit.theta)
    else:
        warn(
            "With block_size=1 the species are simulated independently of each other. To keep "
            f"their correlations, refit the species of interest with {fit.spec.blocks_for_pairs}.",
            PredictionWarning,
        )
    return _frame(fit, poisson_draw(mu, sigma, rng).T)


@working("checking the zeros")
def check_zeros(fit: Fit, some: slice = _ALL) -> pd.DataFrame:
    counts, mu, variances = _internal(fit, some)
    if fit.spec.random:  # sites are independent only given the random effects
        found, own = posterior(fit), fit.spec.layout.variances(fit.theta)
        mu, variances = mu + found.shared[some].T, own[some] + found.shared_variance[some].T
    presence = np.where(np.isnan(counts), 1, distribution.presence(mu, variances))
    chance, observed = 1 - presence, (counts == 0).sum(axis=0)
    # scipy's sf is 1 - cdf, which loses small values. The presences' cdf is the same tail.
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
    back, species = _in_user_order(fit, some)
    return pd.DataFrame(columns).iloc[back].set_axis(species.rename("species"))


def _internal(fit: Fit, some: slice = _ALL) -> tuple[Array, Array, Array]:
    """Return counts, mu and the total variances in the internal order, or for ``some`` of it."""
    order = fit.spec.prepared.coordinates.order[some]
    mu = linear_predictor(fit, sites_for(fit))
    variances = fit.spec.prepared.whole.total_variances(fit.theta)[some].T
    return fit.spec.counts[:, order], mu[:, order], variances


def _in_user_order(fit: Fit, some: slice) -> tuple[Array, pd.Index]:
    order = fit.spec.prepared.coordinates.order[some]
    return np.argsort(order), fit.spec.species[np.sort(order)]


def _frame(fit: Fit, values: Array, some: slice = _ALL) -> pd.DataFrame:
    back, species = _in_user_order(fit, some)
    return pd.DataFrame(values[:, back], fit.spec.sites, species)
