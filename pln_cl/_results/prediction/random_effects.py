"""What the random terms add to each species: their variances, and their effects."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pln_cl._estimation.mixed.likelihood import mixed_cells
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.species import map_species
from pln_cl._inputs.random_terms import NamedTerm, is_one_intercept
from pln_cl._records import Fit
from pln_cl._results.working import working
from pln_cl._utils.typing import Array


class Posterior(NamedTuple):
    """Means and variances by internal species, given each species' own counts."""

    own: Array  # (p, n): the mean of each site's own latent value
    shared: Array  # (p, n): the mean of what the random terms add there
    shared_variance: Array  # (p, n)
    effects: list[Array]  # (p, w, G) for each term, on the internal columns


@working("standard errors")
def variance_components(fit: Fit) -> pd.DataFrame:
    spec, own = fit.spec, fit.spec.layout.own(fit.params)
    names = [name for term in spec.dataset.random for name in term.components]
    values = own.random.copy()
    for k in np.flatnonzero(~spec.random.is_variance):
        variances = own.random[:, spec.random.is_variance][:, spec.random.entries[:, k]]
        scale = np.sqrt(variances.prod(axis=1))
        corr = np.divide(values[:, k], scale, np.full(len(scale), np.nan), where=scale > 0)
        names[k], values[:, k] = f"corr({names[k]})", corr.clip(-1, 1)
    table = np.column_stack([values, own.variance])
    return pd.DataFrame(table, spec.species.rename("species"), distinct([*names, "residual"]))


def group_variance(fit: Fit) -> pd.Series:
    terms = _terms(fit)
    if not is_one_intercept(terms):
        raise AttributeError(
            "group_variance is for a model with one random intercept. Use variance_components."
        )
    values = fit.spec.layout.own(fit.params).random[:, 0]
    return pd.Series(values, fit.spec.species, name=terms[0].name)


def correlation_ranges(fit: Fit) -> pd.Series:
    names = [term.name for term in fit.spec.dataset.random if term.is_field]
    return pd.Series(fit.spec.random.ranges, names, float, "range")


def random_effects(fit: Fit) -> pd.DataFrame:
    terms, species, tables = _terms(fit), fit.spec.species, []
    for named, effects in zip(terms, user_effects(fit), strict=True):
        rows, columns = named.term.entries
        names = np.compress(rows == columns, named.components).tolist()
        by_effect = zip(names, effects.transpose(1, 2, 0), strict=True)
        tables += [(name, pd.DataFrame(part, _levels(named), species)) for name, part in by_effect]
    if is_one_intercept(terms):
        return tables[0][1]
    names, frames = zip(*tables, strict=True)
    return pd.concat(frames, keys=distinct(names), names=["component", "level"])


def user_effects(fit: Fit) -> list[Array]:
    """(p, w, G) for each term: the effects' means, for the user's species and columns."""
    spec, rank = fit.spec, fit.spec.prepared.coordinates.rank
    parts = zip(spec.dataset.random, spec.random, posterior(fit).effects, strict=True)
    return [term.columns_from(named.term) @ effects[rank] for named, term, effects in parts]


@working("random effects")
def posterior(fit: Fit) -> Posterior:
    """Return the posterior, which the Fit keeps."""
    if "posterior" not in fit.computed:
        problem = fit.spec.prepared.reduced
        arrays = problem.counts, problem.offset, problem.layout.own(fit.theta)
        function = partial(_posterior, problem.random, problem.design)
        own, shared, variance, *effects = map_species(function, arrays, fit.options, in_step=True)
        fit.computed["posterior"] = Posterior(own, shared, variance, effects)
    return fit.computed["posterior"]


def _posterior(
    random: RandomTerms, design: Array, counts: Array, offset: Array, params: SpeciesParams
) -> list[Array]:
    cells = mixed_cells(random, design, counts, offset, params)
    effects = cells.pulls @ random.matrices(params.random)
    cavity = cells.spread - params.variance[:, None]
    terms = zip(random, random.columns, strict=True)
    by_term = [effects[:, term.grouping.firsts, at].mT for term, at in terms]
    own, shared = cells.score * params.variance[:, None], np.vecdot(effects, random.design)
    return [own, shared, np.maximum(cavity / (1 + cavity * cells.weight), 0), *by_term]


def term_correlations(fit: Fit) -> Sequence[Array]:
    """Return for each term its effects' (p, p) correlations by internal species, or p ones."""
    if fit.spec.layout.has_pairs:
        return list(fit.solution.extras["term_corr"])
    return [np.ones(len(fit.spec.species))] * len(fit.spec.random)


def distinct(names: Sequence[Any]) -> list[Any]:
    """Mark the earlier of two equal names, so that "residual" is always the residual."""
    found: list[Any] = []
    for name in reversed(names):
        while name in found:
            name = f"{name} (term)"
        found.append(name)
    return found[::-1]


def _levels(named: NamedTerm) -> pd.Index:
    """Return a term's groups, or a field's places as text such as ``s1: 3.5``."""
    field, groups = named.term.field, named.groups
    if field is None:
        assert groups is not None
        return groups.labels
    places = [", ".join(f"{x:.10g}" for x in position) for position in field.positions]
    if groups is not None:
        places = [f"{a}: {b}" for a, b in zip(groups.labels[field.series], places, strict=True)]
    return pd.Index(places)


def _terms(fit: Fit) -> Sequence[NamedTerm]:
    if not fit.spec.dataset.random:
        raise AttributeError("The model has no random intercept. Add (1 | name) to its formula.")
    return fit.spec.dataset.random
