"""How well the calibrated means and presences predict sites that they have not seen."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from pln_cl._inputs.dataset import site_codes
from pln_cl._inputs.frames import column
from pln_cl._records import Fit
from pln_cl._results.prediction.calibrated import Calibrated
from pln_cl._results.working import working
from pln_cl._utils.messages import check_integer, check_seed
from pln_cl._utils.typing import Array


@working("cross-validating")
def cross_validate(fit: Fit, n_folds: int, groups: Any, seed: Any) -> pd.DataFrame:
    spec, whole, codes = fit.spec, Calibrated.of(fit), _units(fit, groups)
    n_folds = min(check_integer("n_folds", n_folds, 2, len(spec.sites)), codes.max() + 1)
    if n_folds < 2:
        raise ValueError("groups has one group only, so nothing can be held out. Give finer ones.")
    folds = np.random.default_rng(check_seed(seed)).permutation(codes.max() + 1)[codes] % n_folds
    counts, effort = whole.counts, np.exp(whole.log_effort - whole.median_effort[:, None])
    mean, plain, odds = np.zeros((3, *counts.shape))
    for held in (folds == fold for fold in range(n_folds)):
        found, offset = whole.regressed(False, ~held), whole.log_effort[:, held].T
        mean[:, held] = np.exp(whole.log_means(spec.exog[held], offset, found)).T
        rate = np.maximum(counts[:, ~held].sum(axis=1), 0.5) / (effort[:, ~held].sum(axis=1) + 1e-9)
        plain[:, held] = rate[:, None] * effort[:, held]
        # A fold with many presences leaves few to the others, which alone would rank it too low.
        coef = whole.regressed(True, ~held).coef
        odds[:, held] = coef[:, 1:] @ whole.presence_design[held, 1:].T
    ours, theirs = (special.kl_div(counts, x).sum(axis=1) for x in (mean, plain))
    columns = {"explained": 1 - ours / (theirs + 1e-300), "auc": _auc(odds, counts > 0, effort > 0)}
    return pd.DataFrame(columns, spec.species.rename("species"))


def _units(fit: Fit, groups: Any) -> Array:
    """(n,): a code for the sites that are held out together: by default, the outermost groups."""
    spec = fit.spec
    if groups is not None:
        groups = column(spec.frame, groups, "groups") if isinstance(groups, str) else groups
        return site_codes(groups, spec.dataset, "groups")
    known = [x for x in fit.groupings if len(x.sizes) > 1] or [x.grouping for x in spec.random]
    return min(known, key=lambda x: len(x.sizes)).codes if known else np.arange(len(spec.sites))


def _auc(odds: Array, present: Array, seen: Array) -> Array:
    """(p,): the chance that a site with the species is ranked above one without it."""
    ranks = stats.rankdata(np.where(seen, odds.round(10), np.inf), axis=1)
    n_present, n_absent = present.sum(axis=1), (seen & ~present).sum(axis=1)
    wins = (ranks * present).sum(axis=1) - n_present * (n_present + 1) / 2
    return np.divide(wins, n_present * n_absent, np.full(len(wins), np.nan), where=n_absent > 0)
