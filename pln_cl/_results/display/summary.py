"""What the summary shows."""

from __future__ import annotations

from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inputs.random_terms import INTERCEPT, approximations, is_one_intercept
from pln_cl._records import Fit
from pln_cl._results.composition import shift
from pln_cl._results.covariance import estimate_tables
from pln_cl._results.diagnostics import health
from pln_cl._results.display.leading import leading_tables
from pln_cl._results.display.render import Summary, Table, number
from pln_cl._results.lookup import species_places
from pln_cl._results.pairs.pair_tests import quietly_tested
from pln_cl._results.prediction import random_effects
from pln_cl._results.species.hypotheses import Hypothesis
from pln_cl._results.working import working
from pln_cl._utils.messages import listing, short_labels
from pln_cl._utils.typing import Array

_MOST_ROWS = 200
_MOST_SPECIES = 100
_MOST_PAIRS = 10
_FEW_GROUPS = 6
_GRID_WIDTH = 100

_NEARLY_SINGULAR = 0.02  # the least eigenvalue of the correlations

_IN_FULL = "summary(species=[...]) and coef_table() give errors and intervals."
_UNADJUSTED = "The coefficients' Wald p-values are not adjusted for multiple testing."


@working("summary")
def summarise(
    fit: Fit,
    alpha: float,
    species: Any,
    title: str | None,
    adjust: str | None,
    asked: list[Hypothesis] | None = None,
) -> Summary:
    spec, chosen = fit.spec, species_places(fit.spec, species)
    coefs, marks = estimate_tables.coef_table(fit, alpha, None, True), _marks(fit)
    leading, guidance = leading_tables(fit, chosen, alpha, adjust, asked)
    parts = [header(fit, title or "PLN Regression Results")]
    if species is None and len(chosen) > _MOST_SPECIES:
        parts += leading
        guidance.append(f"Only the leading species are shown. {_IN_FULL}")
        marks = np.full(marks.shape, "")
    elif species is None and len(coefs) > _MOST_ROWS:
        parts += _grids(fit, coefs, marks, alpha)
        guidance += [_UNADJUSTED, f"* p < {alpha:g}. {_IN_FULL}"]
    else:
        parts.append(_coefficients(fit, coefs, marks, chosen, alpha))
        parts += [
            _variances(fit, k, marks, chosen, alpha) for k in range(len(_variance_names(fit)))
        ]
        guidance.append(_UNADJUSTED)
    if len(chosen) > 1 and spec.layout.has_pairs:
        parts.append(_correlations(fit, chosen, alpha, adjust))
        guidance.append("The correlations are from pair_tests().")
    parts += [table for table in leading if not any(table is part for part in parts)]
    notes = [*guidance, *_notes_on_marks(fit, marks), *notes_on_the_fit(fit)]
    return Summary(parts, sorted(notes, key=lambda note: not note.startswith("WARNING")), leading)


def _labels(fit: Fit) -> Array:
    return np.array(short_labels(fit.spec.species), dtype=object)


def header(fit: Fit, title: str | None) -> Table:
    spec, method = fit.spec, fit.method
    left = {
        "Model:": "Poisson log-normal",
        "Method:": method.name,
        "Likelihood:": method.describe_objective(spec.prepared.whole),
        "Covariance Type:": fit.cov_type.name,
        "Converged:": str(fit.solution.converged),
        "No. Iterations:": str(fit.solution.n_iter),
    }
    if method.draws_particles:
        ess = fit.solution.extras["ess"]
        left["ESS (median, min):"] = f"{np.median(ess):.2f}, {ess.min():.2f}"
        left["Max MC error / SE:"] = f"{np.nanmax(_noise(fit)):.3f}"
    right: dict[str, Any] = {
        "No. Observations:": len(spec.sites),
        "No. Species:": len(spec.species),
    }
    if is_one_intercept(spec.dataset.random):
        right["No. Groups:"] = spec.dataset.random[0].term.n_levels
    elif spec.random:
        kinds = {"groups": "Groups", "spatial": "Places", "temporal": "Times"}
        right |= {f"No. {kinds[t.kind]} of {t.name}:": t.term.n_levels for t in spec.dataset.random}
    elif fit.cov_type.groups is not None:
        right["No. Clusters:"] = fit.cov_type.groups.max() + 1
    else:
        right["Df Residuals:"] = len(spec.sites) - len(spec.columns)
    for name, label in method.criteria_labels(spec.prepared.whole).items():
        right[f"{label}:"] = f"{getattr(fit, name):.1f}"
    pairs = zip_longest(left.items(), right.items(), fillvalue=("", ""))
    return Table([[a, b, c, str(d)] for (a, b), (c, d) in pairs], None, title, left=(0, 2))


def _shown_index(fit: Fit) -> Array:
    """(p, d + 1 + r): the places of each species' coefficients and variances."""
    return np.hstack([fit.spec.layout.coef_index, fit.spec.variance_index])


def _noise(fit: Fit) -> Array:
    """Return the Monte Carlo error of each coefficient and variance, in standard errors."""
    places = _shown_index(fit)
    errors = estimate_tables.marginal_errors(fit, places.ravel())
    return fit.mcse[places] / errors.reshape(places.shape)


def _marks(fit: Fit) -> Array:
    """Return the flags of each coefficient and variance."""
    variances = [health.thin_species(fit.spec)] * len(_variance_names(fit))
    thin = np.column_stack([health.thin_coefficients(fit.spec), *variances])
    marks = np.char.add(np.where(thin, "!", ""), np.where(_noise(fit) > health.NOISY, "~", ""))
    return np.where(fit.spec.estimable[_shown_index(fit)], marks, "sep")


def _test_header(fit: Fit, first: str, alpha: float) -> list[str]:
    letter = "t" if fit.use_t else "z"
    return [first, "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _test_cells(row: Any) -> list[str]:
    statistic, pvalue = ("" if np.isnan(v) else f"{v:.3f}" for v in (row.stat, row.pvalue))
    return [
        number(row.coef),
        number(row.se, 3),
        statistic,
        pvalue,
        number(row.lower, 3),
        number(row.upper, 3),
    ]


def _coefficients(
    fit: Fit, coefs: pd.DataFrame, marks: Array, chosen: Array, alpha: float
) -> Table:
    places = fit.spec.layout.coef_index[chosen].ravel()
    columns = (
        [f"{label}:{name}" for label in _labels(fit)[chosen] for name in fit.spec.columns],
        coefs.iloc[places].itertuples(),
        marks[chosen, : len(fit.spec.columns)].ravel(),
    )
    rows = [[name, *_test_cells(row), mark] for name, row, mark in zip(*columns, strict=True)]
    return Table(rows, ["", *_test_header(fit, "coef", alpha), ""], "Coefficients", left=(0, 7))


def _variance_names(fit: Fit) -> list[str]:
    terms = fit.spec.dataset.random
    if is_one_intercept(terms):
        return ["variance", "group variance"]
    names = np.compress(fit.spec.random.is_variance, [name for t in terms for name in t.components])
    return ["variance", *(f"var({name})" for name in names)]


def _variance_titles(fit: Fit) -> list[str]:
    terms = fit.spec.dataset.random
    groupings = " and ".join(dict.fromkeys(term.name for term in terms if not term.is_field))
    titles = ["Latent Variances" + f" Within Groups of {groupings}" * bool(groupings)]
    for term in terms:
        where = f"of {term.name}" if term.is_field else f"Between Groups of {term.name}"
        titles += [
            f"Latent Variances {where}"
            if effect == INTERCEPT
            else f"Variances of the Slope on {effect} {where}"
            for effect in term.effects
        ]
    return titles


def _variances(fit: Fit, level: int, marks: Array, chosen: Array, alpha: float) -> Table:
    column, places = len(fit.spec.columns) + level, fit.spec.variance_index[:, level]
    start = "group_var" if level and is_one_intercept(fit.spec.dataset.random) else "var"
    table = estimate_tables.variance_table(fit, places, alpha).assign(
        present=fit.spec.n_present, mark=marks[:, column], label=_labels(fit)
    )
    rows = [
        [
            f"{start}({row.label})",
            number(row.coef),
            *(number(v, 3) for v in (row.se, row.lower, row.upper)),
            str(row.present),
            row.mark,
        ]
        for row in table.iloc[chosen].itertuples()
    ]
    names = ["", "variance", "std err", *_test_header(fit, "", alpha)[-2:], "sites present", ""]
    return Table(rows, names, _variance_titles(fit)[level], left=(0, 6))


def _grids(fit: Fit, coefs: pd.DataFrame, marks: Array, alpha: float) -> list[Table]:
    """Return a line for each species, in as many tables as the columns need."""
    species, names = _labels(fit), [*fit.spec.columns, *_variance_names(fit)]
    d, values = len(fit.spec.columns), fit.params[_shown_index(fit)]
    values[:, :d], starred = coefs["coef"].to_numpy().reshape(-1, d), np.zeros(values.shape, bool)
    starred[:, :d] = (coefs["pvalue"] < alpha).to_numpy().reshape(-1, d)
    flags = np.char.add(np.where(starred, "*", ""), marks)
    cells = [
        [f"{number(v, 3)} {flag:<3}" for v, flag in zip(*pair, strict=True)]
        for pair in zip(values, flags, strict=True)
    ]

    panels: list[list[int]] = [[]]
    room = space = _GRID_WIDTH - max(map(len, species))
    for j, name in enumerate(names):
        width = 2 + max(len(name), *(len(row[j]) for row in cells))
        if width > room and panels[-1]:
            panels, room = [*panels, []], space
        panels[-1].append(j)
        room -= width
    return [
        Table(
            [[name, *(row[j] for j in panel)] for name, row in zip(species, cells, strict=True)],
            ["", *(names[j] for j in panel)],
            "Coefficients and Latent Variances",
        )
        for panel in panels
    ]


def _correlations(fit: Fit, chosen: Array, alpha: float, adjust: str | None) -> Table:
    places = np.sort(chosen)
    found, notes, _ = quietly_tested(fit, places, alpha)
    first, second = _labels(fit)[places][np.array(np.triu_indices(len(places), 1))]
    title = "Latent Correlations"
    if terms := fit.spec.dataset.random:
        title += " Beyond the Fields" if all(t.is_field for t in terms) else " Within Groups"
    shown = np.arange(len(notes))
    if len(shown) > _MOST_PAIRS:
        title += f": the {_MOST_PAIRS} Most Significant of {len(shown)}"
        shown = np.argsort(found.pvalue, kind="stable")[:_MOST_PAIRS]
    pvalues = found.pvalue, estimate_tables.adjusted(found.pvalue, adjust, alpha)
    rows = [
        [
            f"{first[c]}, {second[c]}",
            *(number(x[c], 3) for x in (found.corr, found.lower, found.upper)),
            *(f"{x[c]:.2g}".replace("nan", "") for x in pvalues),
            notes[c],
        ]
        for c in shown
    ]
    names = ["", "corr", *_test_header(fit, "", alpha)[-2:], "p", "adj. p", ""]
    return Table(rows, names, title, left=(0, 6))


def _notes_on_marks(fit: Fit, marks: Array) -> list[str]:
    meanings = {
        "sep": "separated: the species is absent from part of the design, so this has no finite "
        "estimate.",
        "!": "rests on too few sites with the species present, so treat it with caution; its "
        "standard error is itself uncertain.",
        "~": f"the Monte Carlo error is above {health.NOISY} standard errors; raise n_particles.",
    }
    flagged = {mark: (np.char.find(marks, mark) >= 0).any(axis=1) for mark in meanings}
    return [
        f"{mark}: {meaning} Species: {listing(_labels(fit)[flagged[mark]])}."
        for mark, meaning in meanings.items()
        if flagged[mark].any()
    ]


def notes_on_the_fit(fit: Fit) -> list[str]:
    spec, dataset, labels = fit.spec, fit.spec.dataset, _labels(fit)
    formula = spec.formula.text if spec.formula else ""
    n_left_out = len(dataset.all_sites) - len(spec.sites)
    n_missing = np.isnan(spec.counts).sum()
    n_apart = (~fit.spec.estimable[fit.spec.layout.n_coef :]).sum()
    failed = health.unfitted(spec, fit.solution, fit.options)
    few = [t.name for t in dataset.random if not t.is_field and t.term.n_levels < _FEW_GROUPS]
    ranges, composition = random_effects.correlation_ranges(fit), dataset.composition
    notes: list[tuple[Any, Any]] = [
        (
            not fit.solution.converged and (failed.all() or not failed.any()),
            "WARNING: the fit did not converge. Do not use these numbers.",
        ),
        (
            failed.any() and not failed.all(),
            f"WARNING: the fit of {listing(labels[failed])} did not converge. Do not use their "
            "numbers; the other species' are not affected.",
        ),
        (formula, f"Formula: {' '.join(formula.split())}"),
        (dataset.origin, dataset.origin),
        (spec.aliasing, spec.aliasing.note),
        (composition, composition and shift.reference_words(spec)),
        (composition and composition.is_outdated, f"WARNING: {shift.OUTDATED}"),
        (
            prior := fit.prior_in_use,
            prior
            and f"The tests by species use pooled variances, for the "
            f"{np.isfinite(prior.variances).sum():,} species found in every sample: a shared prior "
            f"adds {prior.df} degrees of freedom. The coefficients' Wald errors are not pooled.",
        ),
        (fit.method.caveat, fit.method.caveat),
        (fit.cov_type.caveat, fit.cov_type.caveat),
        (
            not spec.layout.has_pairs,
            "Each species is fitted alone. pair_tests() gives their correlations.",
        ),
        (
            n_apart,
            f"{n_apart} pairs of species share no informative site, so their correlations have no "
            "estimate.",
        ),
        (
            spec.layout.has_pairs
            and np.linalg.eigvalsh(np.nan_to_num(fit.corr))[0] < _NEARLY_SINGULAR,
            "The latent covariance is nearly singular, as is usual with many or rare species. It "
            "is kept positive definite; errors of the strongest correlations are approximate.",
        ),
        (
            bool(spec.random),
            "Each t has degrees of freedom of its own: few for a term that varies between groups. "
            "The likelihood and the criteria add up those of each species fitted alone.",
        ),
        (
            few,
            f"With fewer than {_FEW_GROUPS} groups of {listing(few)}, their variance is poorly "
            "known, and terms that vary between them can hardly be tested.",
        ),
        (
            not spec.random.is_variance.all(),
            "variance_components has the correlations of the random slopes and intercepts.",
        ),
        *(
            (
                True,
                f"The correlation of {name} falls to 0.37 at a distance of {value:.3g}, "
                "in the coordinates' units or for dates in days.",
            )
            for name, value in ranges.items()
        ),
        *((True, text) for text in approximations(dataset.random)),
        (
            spec.layout.has_pairs and not fit.variances.all(),
            f"The residual variances of {listing(labels[fit.variances == 0])} are zero, so they "
            "have no correlations.",
        ),
        (n_left_out > 0, f"{n_left_out} rows were left out, by subset or for a missing covariate."),
        (n_missing, f"{n_missing} missing counts were integrated out: treated as unknown."),
    ]
    return [text for applies, text in notes if applies]
