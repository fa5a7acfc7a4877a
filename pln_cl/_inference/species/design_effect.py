"""Scale each species' likelihood ratio for clusters, or for sites whose spread differs.

The ratio is divided by the design effect: the sandwich variance of the tested coefficients over the
model's. With large counts, that gives the linear model's t test with Bell and McCaffrey's errors.
Small counts need two things more.

- A sandwich sees no spread where a species is absent. So the design effect is at least Moulton's,
  which the correlation within clusters implies, times the share of cells that are zero or small.
- More spread raises the mean count, which a common variance takes for an effect. That bias is
  estimated to first order, and the part of an effect that it may explain is not counted.

References
----------
Rao and Scott (1984), Annals of Statistics 12, 46-60: scaling a ratio by its design effects.
Moulton (1986), Journal of Econometrics 32, 385-397: the design effect of a correlation.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import weighted_gram
from pln_cl._estimation.species import Derivatives, derivatives, map_species
from pln_cl._inference.covariance.bell_mccaffrey import Clusters
from pln_cl._inference.species.species_ratio import Reference
from pln_cl._inference.species.term_fits import TermFits, estimable_contrasts
from pln_cl._utils.typing import Array

_LEAST_EFFECT = 1e-3  # where the residuals vanish, a sandwich of zero would reject anything
# The change in a latent variance that is plausible over one standard deviation of a term. A rare
# species cannot tell spread from abundance, and without this bound would have no power left.
_PLAUSIBLE_CHANGE = 0.6
_TINY = 1e-300


class _Effects(NamedTuple):
    """By species."""

    mean: Array  # of the tested directions' design effects
    n_equal: Array  # Satterthwaite's sum(e)^2 / sum(e^2), for those design effects e
    discrete: Array  # the share of the cells that are not like a log-normal measurement
    moulton: Array  # the design effect that the correlation within clusters implies
    overstated: Array  # as in Reference
    df: Array
    rests_on_one: Array  # whether one cluster alone determines a tested direction


def with_design_effect(fits: TermFits, clusters: Clusters | None) -> Reference:
    """Return the reference that allows for the clusters, which may be single sites.

    Without any, it is the model's.
    """
    model = Reference.under_model(fits)
    if clusters is None:
        return model
    full, tested = fits.full, fits.tested
    arrays = full.counts, full.offset, fits.large.params, full.unidentified_coef, fits.whole.seen
    found = _Effects(
        *map_species(partial(_by_pattern, clusters, full.cell, tested), arrays, fits.options)
    )

    n_finite = full.n_free - replace(full, design=fits.null.design).n_free
    sandwich = found.mean * model.df_resid / model.n_sites * (n_finite > 0)
    # A sandwich misses the error of a level that is separated, or that one cluster has to itself.
    unseen = (n_finite < fits.df) | (found.rests_on_one > 0)
    floor = np.where(unseen, 1, found.discrete) * found.moulton
    return replace(
        model,
        inflation=np.maximum(np.maximum(sandwich, floor), _LEAST_EFFECT),
        overstated=np.where(n_finite > 0, found.overstated, 0),
        df_num=np.where(unseen, model.df, np.clip(found.n_equal, 1, model.df)),
        df_denom=np.minimum(found.df, model.df_resid),
    )


def _by_pattern(
    clusters: Clusters,
    cell: Cell,
    tested: Array,
    counts: Array,
    offset: Array,
    params: SpeciesParams,
    unidentified: Array,
    counted: Array,
) -> list[Array]:
    arrays: list[Any] = [counts, offset, params, unidentified]
    sets = list(clusters.for_species(counted))
    found = [_effects(own, cell, tested, *(x[species] for x in arrays)) for species, own in sets]
    return list(np.hstack(found)[:, np.argsort(np.concatenate([species for species, _ in sets]))])


def _effects(
    clusters: Clusters,
    cell: Cell,
    tested: Array,
    counts: Array,
    offset: Array,
    params: SpeciesParams,
    unidentified: Array,
) -> _Effects:
    design, seen = clusters.design, offset > -np.inf
    cells = derivatives(counts, offset, design, params, cell)
    directions, added = clusters.regressors(tested)
    information = weighted_gram(cells.mu_mu, design) + 1e-12 * np.eye(design.shape[1])
    contrasts = _standardised(information, tested, unidentified)
    response = contrasts @ np.linalg.inv(information + unidentified)  # to a change in the score

    influence = response @ clusters.inflated(clusters.grouping.sums(cells.mu[:, None] * design.T))
    effects = influence @ influence.mT
    total = np.einsum("jaa->j", effects)
    leverage = (added**2).sum(axis=1) * seen
    continuous = np.where(counts > 0, params.variance[:, None] * cells.mu_mu, 0)
    estimate = np.einsum("jqa,ja->jq", contrasts, params.coef)
    bias = np.einsum("jqa,ja->jq", response, _pull_of_spread(cells, added) @ design)
    # Only the variance within clusters is taken to change. The share that lies between them is
    # correlation / reliability, as Poisson noise weakens the scores' correlation.
    correlation = correlation_within(cells.mu, seen, clusters.grouping)
    reliability = params.variance * cells.mu_mu.sum(axis=1) / seen.sum(axis=1)
    bias *= 1 - np.minimum(correlation / (reliability + _TINY), 1)[:, None]
    alike = (clusters.grouping.sums(added.T) ** 2).sum() / ((added**2).sum() + _TINY)
    return _Effects(
        total / np.maximum(contrasts.any(axis=2).sum(axis=1), 1),
        total**2 / ((effects**2).sum(axis=(1, 2)) + _TINY),
        1 - (leverage * continuous).sum(axis=1) / (leverage.sum(axis=1) + _TINY),
        1 + correlation * (alike - 1),
        (bias * estimate).sum(axis=1) / (np.linalg.norm(estimate, axis=1) + _TINY),
        np.full(len(counts), clusters.df(directions).min(initial=max(clusters.size - 1, 1))),
        np.full(len(counts), clusters.rest_on_one(directions).any()),
    )


def _standardised(information: Array, tested: Array, unidentified: Array) -> Array:
    """(m, q, d): tested contrasts with the identity for a covariance; zeros if not estimable."""
    contrasts = estimable_contrasts(tested, unidentified)
    estimable = np.abs(contrasts).sum(axis=2) > 0
    cov = contrasts @ np.linalg.solve(information + unidentified, contrasts.mT)
    padding = np.eye(tested.shape[1]) * ~estimable[:, None]
    return np.linalg.solve(np.linalg.cholesky(cov + padding), contrasts)


def _pull_of_spread(cells: Derivatives, added: Array) -> Array:
    """(m, n): what each cell's score owes to a variance that changes with the added columns."""
    basis = np.column_stack([np.ones(len(added)), added])
    prior = np.r_[1e-12, np.full(added.shape[1], _PLAUSIBLE_CHANGE**-2)]
    score = cells.variance @ basis * (np.arange(len(prior)) > 0)  # the common variance is fitted
    information = weighted_gram(cells.mu_mu**2 / 2, basis) + np.diag(prior)
    change = np.linalg.solve(information, score[:, :, None])[:, :, 0] @ basis.T
    # Subtract score * weight, which only reweights the cells and so is no bias. For large counts
    # that leaves nothing.
    weight = cells.mu_mu.sum(axis=1) / np.maximum(np.count_nonzero(cells.mu_mu, axis=1), 1)
    return (cells.mu_variance - cells.mu * weight[:, None]) * change


def correlation_within(scores: Array, seen: Array, clusters: Grouping) -> Array:
    """Return the correlation of two sites' scores within a cluster, from 0 to 1."""
    sizes, squares = clusters.sums(seen.astype(float)), (scores**2).sum(axis=1)
    n_pairs = (sizes * (sizes - 1)).sum(axis=1)
    products = ((clusters.sums(scores) ** 2).sum(axis=1) - squares) * seen.sum(axis=1)
    expected = n_pairs * squares
    return np.divide(products, expected, np.zeros(len(scores)), where=expected > 0).clip(0, 1)
