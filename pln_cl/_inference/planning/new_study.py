"""Draw a study of two groups that is like a pilot.

Its units, which are samples or the outermost groups of samples, are copies of the pilot's. They
keep their depths, covariates and missing cells, and get new latent values and counts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.mixed.fields import Field
from pln_cl._estimation.mixed.terms import RandomTerm, RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem
from pln_cl._utils.typing import Array

_WILD = 30  # a log rate beyond this is an artefact of a fit that is all but separated


@dataclass(frozen=True, eq=False)
class Pilot:
    """What a new study inherits, for p species and the pilot's N sites."""

    mu: Array  # (p, N): with the offset; -inf where a count is missing or separated
    variance: Array  # (p,)
    shared: Array  # (p, K): the random terms' parameters
    random: RandomTerms
    units: Grouping
    counts: Array  # (p, N)
    libraries: Array | None  # (p,): codes from 0, if the counts are shares of a total

    @classmethod
    def of(
        cls, problem: Problem, params: SpeciesParams, units: Grouping, libraries: Array | None
    ) -> Pilot:
        """Take each species' own fit, with its variances raised for the fitted coefficients."""
        mu = problem.offset + params.coef @ problem.design.T
        mu = np.where(problem.seen, mu.clip(-_WILD, _WILD), -np.inf)
        n_seen, random = problem.seen.sum(axis=1), problem.random
        variance = params.variance * n_seen / np.maximum(n_seen - problem.n_free, 1)
        factors = np.array([_understatement(term, problem.design) for term in random])
        shared = params.random * factors[random.entry_terms] if random else params.random
        return cls(mu, variance, shared, random, units, problem.counts, libraries)

    @cached_property
    def members(self) -> list[Array]:
        """The species of each library."""
        codes = self.libraries
        return [] if codes is None else [np.flatnonzero(codes == k) for k in np.unique(codes)]

    def library_sums(self, values: Array) -> Array:
        """(p, N): for each species, the sum of (p, N) values over its library."""
        sums = np.zeros(values.shape)
        for taxa in self.members:
            sums[taxa] = values[taxa].sum(axis=0)
        return sums


def _understatement(term: RandomTerm, design: Array) -> float:
    """Return G / (G - d), for the d directions of the design that are constant within levels."""
    within = np.linalg.matrix_rank(term.grouping.centred(design.T), 1e-6)
    return term.n_levels / max(term.n_levels - (design.shape[1] - int(within)), 1)


def lies_within(inner: Grouping, outer: Grouping) -> bool:
    return inner.is_constant(outer.codes.astype(float))


def outermost(random: RandomTerms) -> int | None:
    """Return the first term with several units that lie within no other term's, if there is one."""
    several = {k: term.units for k, term in enumerate(random) if len(term.units.sizes) > 1}
    for number, units in several.items():
        wider = (other for other in several.values() if len(other.sizes) < len(units.sizes))
        if not any(lies_within(units, other) for other in wider):
            return number
    return None


@dataclass(frozen=True, eq=False)
class NewStudy:
    """The layout of a study with n sites."""

    sites: Array  # (n,): the pilot's site that each is a copy of
    treated: Array  # (n,): whether it is in the second group
    random: RandomTerms

    @classmethod
    def draw(cls, pilot: Pilot, size: int, rng: np.random.Generator) -> NewStudy:
        """Give each group ``size`` units. None of the pilot's is used again before all are used."""
        units = pilot.units
        n_units = len(units.sizes)
        rounds = np.tile(np.arange(n_units), (-(-2 * size // n_units), 1))
        chosen = rng.permuted(rounds, axis=1).ravel()[: 2 * size]
        by_unit = np.split(units.order, np.cumsum(units.sizes)[:-1])
        sites = np.concatenate([by_unit[unit] for unit in chosen])
        copies = np.repeat(np.arange(2 * size), units.sizes[chosen])
        terms = (_copied(x, sites, copies * lies_within(x.units, units)) for x in pilot.random)
        return cls(sites, copies >= size, RandomTerms(tuple(terms)))

    @cached_property
    def design(self) -> Array:
        """(n, 2): the intercept and the group, orthogonal and of mean square one."""
        group = (self.treated - self.treated.mean()) / self.treated.std()
        return np.column_stack([np.ones(len(group)), group])

    @property
    def gap(self) -> float:
        """The difference between the groups in the design's second column."""
        return 1 / float(self.treated.std())

    def noise(
        self, pilot: Pilot, species: Array, quantiles: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """(m, n) twice: latent values for some species, and normal scores for their Poisson noise.

        What decides a test is mostly the chance difference between the groups. It is put at the
        given (m,) ``quantiles`` of its distribution, so that they can be spread evenly. With
        uniform quantiles, the draws are exactly the model's.
        """
        group, sd = self.design[:, 1], np.sqrt(pilot.variance[species])[:, None]
        rates = np.exp(np.minimum(pilot.mu[np.ix_(species, self.sites)] + sd**2 / 2, _WILD))
        slopes = [sd * group, group / np.sqrt(rates + 0.5)]
        roots = self.random.roots(pilot.shared[species]) if self.random else np.empty(0)
        parts = list(zip(self.random, self.random.columns, strict=True))
        slopes += [(roots[:, a, a] @ t.white_sums(group)).reshape(len(sd), -1) for t, a in parts]
        direction = np.hstack(slopes)
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        white = rng.standard_normal(direction.shape)
        white += direction * (ndtri(quantiles) - np.vecdot(direction, white))[:, None]

        own, scores, *others = np.split(white, np.cumsum([x.shape[1] for x in slopes[:-1]]), 1)
        latent = sd * own
        for (term, at), values in zip(parts, others, strict=True):
            effects = roots[:, at, at] @ term.coloured(values.reshape(len(sd), term.width, -1))
            latent += np.einsum("jai,ia->ji", effects[..., term.levels], term.design)
        return latent, scores


def _copied(term: RandomTerm, sites: Array, copies: Array) -> RandomTerm:
    """Return a term at some sites, with levels of its own in each of the (n,) ``copies``."""
    units = Grouping.by_rows(np.column_stack([copies, term.units.codes[sites]])).codes
    if term.field is None:
        return replace(term, levels=units, design=term.design[sites])
    field, places = Field.of(term.field.positions[term.levels[sites]], units)
    field = replace(field, range=term.field.range)
    return replace(term, levels=places, design=term.design[sites], field=field)
