"""Decide what a permutation test may permute, or say why nothing can be."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import khatri_rao

from pln_cl._estimation.grouping import Grouping, by_pattern
from pln_cl._estimation.mixed.likelihood import MixedLikelihood
from pln_cl._estimation.mixed.terms import RandomTerm
from pln_cl._inference.joint.permutation import Units
from pln_cl._inference.species.term_fits import TermFits
from pln_cl._records import Fit, Specification
from pln_cl._results.lookup import variables_of
from pln_cl._results.species.hypotheses import Hypothesis, only_term
from pln_cl._utils.messages import warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import InterpretationWarning

_LEAST_SHARE_WITHIN = 0.25  # warn if less of a term's variance can be permuted
_MOST_SHARE_IN_SLOPES = 0.25  # refuse if the groups' slopes explain more of a term, beyond chance


class _Source(NamedTuple):
    """A reason why sites are not independent: a random term, or the clusters."""

    term: RandomTerm
    text: str
    words: str  # for its groups


def respecting_groups(
    fit: Fit, hypothesis: Hypothesis, units: Units, fits: TermFits, stratified: bool
) -> tuple[Units, str]:
    """Restrict the sites' permutations to respect the groups, and describe the scheme in words."""
    name = hypothesis.name
    sources = sorted(_sources(fit), key=lambda source: len(source.term.units.sizes))
    for source in sources:
        groups = source.term.units
        if len(groups.sizes) > 1 and (split := _split(fit.spec, hypothesis, units, groups)):
            return _whole_groups(name, units, fits, source, sources, split, stratified)

    cells = Grouping.by_rows(np.column_stack([source.term.units.codes for source in sources]))
    _check_exchangeable(name, units.added, sources)
    words = " and ".join(dict.fromkeys(source.words for source in sources))
    if 1e-12 < (share := (cells.centred(units.added.T) ** 2).mean()) < _LEAST_SHARE_WITHIN:
        _warn_of_little(name, words, share)
    within = Grouping.by_rows(np.column_stack([cells.codes, units.strata.codes]))
    return replace(units, strata=within), f"sites within {words}" + " and strata" * stratified


def _warn_of_little(name: str, words: str, share: float) -> None:
    message = (
        f"{name!r} varies mostly between {words}, but is not constant in them, so only its "
        f"{share:.0%} within {words} can be permuted. That may miss an effect: use "
        "species_tests, or enter the groups' means as a term of their own."
    )
    warn(message, InterpretationWarning, [name])


def _sources(fit: Fit) -> list[_Source]:
    if (clusters := fit.cov_type.groups) is not None:
        return [_Source(RandomTerm(clusters, np.ones((len(clusters), 1))), "", "clusters")]
    terms = fit.spec.dataset.random
    words = [
        f"groups of {x.groups.name}" if x.groups and len(terms) > 1 else "groups" for x in terms
    ]
    return list(map(_Source, fit.spec.random, (named.text for named in terms), words))


def _split(
    spec: Specification, hypothesis: Hypothesis, units: Units, groups: Grouping
) -> tuple[Array, Array] | None:
    """Write a term as columns that are constant in the groups, times carriers that vary in them.

    For ``treatment:time`` those are the treatment and the time. A subject's whole course is then
    permuted, however the subjects' slopes differ.
    """
    if groups.is_constant(units.added.T):
        return units.added, np.ones((len(units.added), 1))
    if only_term(spec, hypothesis) is None:
        return None
    between = carriers = np.ones((len(units.added), 1))
    for variable in variables_of(spec, hypothesis.columns):
        if groups.is_constant(variable.columns.T):
            between = khatri_rao(between.T, variable.columns.T).T
        else:
            carriers = khatri_rao(carriers.T, variable.columns.T).T
    is_whole = between.shape[1] * carriers.shape[1] == len(hypothesis.weights)
    return (between, carriers) if is_whole and np.ptp(between) > 0 else None


def _whole_groups(
    name: str,
    units: Units,
    fits: TermFits,
    chosen: _Source,
    sources: list[_Source],
    split: tuple[Array, Array],
    stratified: bool,
) -> tuple[Units, str]:
    groups, words = chosen.term.units, chosen.words
    if not groups.is_constant(units.strata.codes):
        raise ValueError(
            f"{name!r} varies between {words} only, so whole {words} are permuted, but some lie in "
            "several strata. Give each one stratum, or leave out strata."
        )
    # A random term that is nested in the groups moves with them. For any other random term, two
    # groups may change places only if they have the same levels of it.
    outer = [source for source in sources if not source.term.units.is_constant(groups.codes)]
    _check_exchangeable(name, units.added, outer)
    shared = np.zeros(len(groups.sizes), dtype=int)
    if outer:
        levels = [np.eye(s.term.n_levels, dtype=bool)[:, s.term.levels] for s in outer]
        for code, (members, _) in enumerate(by_pattern(groups.any(np.vstack(levels)).T)):
            shared[members] = code
    strata = Grouping.by_rows(np.column_stack([units.strata.codes, shared[groups.codes]]))
    (between, carriers), random = split, fits.whole.random
    by_group = between[groups.firsts].T
    share = (strata.at(groups.firsts).centred(by_group) ** 2).mean() / by_group.var(axis=1).mean()
    if outer and 1e-12 < share < _LEAST_SHARE_WITHIN:
        _warn_of_little(name, outer[-1].words, share)
    pulled = units.weights[:, None] * carriers.T
    if random:  # a group's score varies less than its sites' weights add up to
        inner = np.array([term.units.is_constant(groups.codes) for term in random])
        values = fits.small.params.random * inner[random.entry_terms]
        columns = np.tile(carriers.T, (len(values), 1, 1))
        left = MixedLikelihood(random).residuals(units.weights, values, columns)
        pulled = units.weights[:, None] * left
    merged = replace(units, added=between, strata=strata).merged(groups, carriers, pulled)
    scheme = f"whole {words}" + " within strata" * stratified
    return merged, scheme + "".join(f" that share their {s.words}" for s in outer[-1:])


def _check_exchangeable(name: str, added: Array, sources: list[_Source]) -> None:
    """Refuse to permute under a spatial or temporal term, or random slopes along the term."""
    for term, text, _ in sources:
        if term.field is not None:
            reason = "near ones are more alike than far ones"
        elif _follows_slopes(term, added):
            reason = f"each group has a slope of its own along {name!r}"
        else:
            continue
        raise ValueError(
            f"permutation_test cannot test {name!r}: under {text} the sites are not exchangeable, "
            f"because {reason}. Use species_tests, which allows for that."
        )


def _follows_slopes(term: RandomTerm, added: Array) -> bool:
    """Return whether the groups' slopes explain clearly more of some columns than chance would."""
    groups = term.grouping
    slopes, within = groups.centred(term.design.T), groups.centred(added.T)
    if np.abs(slopes).max() < 1e-8 or np.abs(within).max() < 1e-8:
        return False
    gram, cross = (groups.sums(slopes[:, None] * rows).T for rows in (slopes, within))
    inverse = np.linalg.pinv(gram, 1e-10, hermitian=True)
    share = (cross @ inverse * cross).sum() / (within**2).sum()
    chance = np.einsum("gab,gba->", inverse, gram) / (len(added) - len(groups.sizes))
    return bool(share > min(chance + _MOST_SHARE_IN_SLOPES * (1 - chance), 0.95))
