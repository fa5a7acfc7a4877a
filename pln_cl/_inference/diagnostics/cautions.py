"""Signs that a test by species would mislead: uneven spread, a common shift, one decisive site.

The first two pool the species into one value for each site and test that, so they allow for the
species' correlation, and a term without any effect seldom sets them off.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.problem import Problem
from pln_cl._inference.species.species_ratio import Reference
from pln_cl._inference.species.term_fits import TermFits
from pln_cl._utils.typing import Array

_MOST_POOLED = 500  # the commonest species say nearly all there is to say about a site
_FEWEST_PRESENCES = 5  # in a species that is pooled
# A design effect of 1.2 raises a test's error rate from 5% to 7%. With shuffled labels, its
# estimate is three standard deviations too high once in a hundred.
HARMFUL_EFFECT, _SURE_DEVIATIONS = 1.2, 3
_FEWEST_TO_SHIFT, _MOST_SPECIES, _SURE_SHIFT = 8, 2 / 3, 0.01
_OUTLYING_SHARE = 0.4  # of a species' squared scores
_DECISIVE_CHANGE = 2  # in the statistic; less may carry a borderline result across alpha


def uneven_spread(fits: TermFits) -> float | None:
    """Return the term's design effect, if unequal spread among the sites clearly inflates it."""
    full, species = fits.full, commonest(fits.whole)
    species = species[~fits.separates[species]]
    if len(species) == 0:
        return None
    scores, weights = (x[species] for x in fits.shared.cells[:2])
    kept = np.maximum(1 - (full.design**2).sum(axis=1) / full.n_sites, 0.01)
    typical = weights.mean(axis=1, keepdims=True) + 1e-300
    excess = ((scores**2 / kept - weights) / typical).mean(axis=0)
    leverage = (fits.added**2).sum(axis=1)
    shares = leverage / leverage.sum() - 1 / full.n_sites
    added, noise = shares @ excess, np.linalg.norm(shares) * excess.std(ddof=1)
    return 1 + added if added > max(HARMFUL_EFFECT - 1, _SURE_DEVIATIONS * noise) else None


def common_shift(fits: TermFits, groupings: Sequence[Grouping]) -> float | None:
    """Return the share of the commoner species that move together with the term, if most do."""
    species, (n, d) = commonest(fits.whole), fits.whole.design.shape
    if len(species) < _FEWEST_TO_SHIFT:
        return None
    scores, added = fits.null_scores[species], fits.added
    for groups in sorted(groupings, key=lambda groups: len(groups.sizes)):
        if len(groups.sizes) > 1 and ((sums := groups.sums(added.T)) ** 2).sum() > added.size:
            # The term varies between the groups more than by chance, so only they are independent.
            scores, n, d = groups.sums(scores), sums.shape[1], 1 + len(sums)
            added = (sums / groups.sizes).T
            break
    scores = scores / (np.linalg.norm(scores, axis=1, keepdims=True) + 1e-300)
    pooled, q, df = scores.mean(axis=0), added.shape[1], max(n - d, 1)
    shift = added @ np.linalg.lstsq(added, pooled, rcond=None)[0]
    f = (shift @ shift / q) / (((pooled - shift) ** 2).sum() / df + 1e-300)
    share = float((scores @ shift > 0).mean())
    return share if share >= _MOST_SPECIES and stats.f.sf(f, q, df) < _SURE_SHIFT else None


def commonest(problem: Problem) -> Array:
    """Return the species that are worth pooling, from the commonest down."""
    species = problem.by_prevalence()[:_MOST_POOLED]
    return species[np.count_nonzero(problem.counts, axis=1)[species] >= _FEWEST_PRESENCES]


def decisive_sites(fits: TermFits, reference: Reference, alpha: float, n_real: int) -> Array:
    """(p,): the site without which a species' verdict at ``alpha`` is clearly reversed, or -1.

    One site is tried for each species, by fitting again without it: for a rejection the one that
    adds most to the score, and otherwise one that is far out of line. Sites after the first
    ``n_real`` stand for a prior.
    """
    counts = fits.whole.counts[:, :n_real]
    n_present = np.count_nonzero(counts, axis=1)
    rejected = reference.pvalues(fits.ratio) < alpha
    squares = fits.null_scores[:, :n_real] ** 2
    sites = squares.argmax(axis=1)
    outlying = squares.max(axis=1) > _OUTLYING_SHARE * squares.sum(axis=1)
    scores, added = fits.null_scores[rejected, :n_real], fits.added[:n_real]
    sites[rejected] = (scores * (scores @ added @ added.T)).argmax(axis=1)

    decisive = np.where(n_present == 1, counts.argmax(axis=1), -1)
    worth = np.where(rejected, n_present > 1, outlying & (n_present >= _FEWEST_PRESENCES))
    tried = np.flatnonzero(worth)
    if len(tried):
        before, after = fits.ratio[tried], fits.ratios_without(tried, sites[tried])
        turned = (reference.of_species(tried).pvalues(after) < alpha) != rejected[tried]
        turned &= np.maximum(before, after) > _DECISIVE_CHANGE * np.minimum(before, after)
        decisive[tried[turned]] = sites[tried[turned]]
    return decisive
