"""What the summary shows."""

from __future__ import annotations

from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inputs.random_terms import INTERCEPT, is_one_intercept
from pln_cl._records import Fit
from pln_cl._results import estimate_tables, health, random_effects, species_tests
from pln_cl._results.lookup import species_places
from pln_cl._results.render import Summary, Table
from pln_cl._utils.messages import listing, short_labels
from pln_cl._utils.typing import Array

_MOST_ROWS = 200
_MOST_SPECIES = 100
_MOST_PAIRS = _MOST_LEADING = 10
_FEW_GROUPS = 6
_GRID_WIDTH = 100

_NEARLY_SINGULAR = 0.02  # the least eigenvalue of the correlations

_IN_FULL = "summary(species=[...]) and coef_table() give errors and intervals."
_UNADJUSTED = "These Wald p-values are not adjusted for multiple testing."


def summarise(fit: Fit, alpha: float, species: Any, title: str | None) -> Summary:
    spec, chosen = fit.spec, species_places(fit.spec, species)
    coefs, marks = estimate_tables.coef_table(fit, alpha, None, True), _marks(fit)
    parts, guidance = [_header(fit, title or "PLN Regression Results")], [_UNADJUSTED]
    if species is None and len(chosen) > _MOST_SPECIES:
        tables, guidance = _leading(fit, alpha)
        parts += tables
        marks = np.where(marks == "sep", marks, "")  # the other marks are not shown
    elif species is None and len(coefs) > _MOST_ROWS:
        parts += _grids(fit, coefs, marks, alpha)
        guidance.append(f"* p < {alpha:g}. {_IN_FULL}")
    else:
        parts.append(_coefficients(fit, coefs, marks, chosen, alpha))
        parts += [
            _variances(fit, k, marks, chosen, alpha) for k in range(len(_variance_names(fit)))
        ]
    if len(chosen) > 1 and spec.layout.has_pairs:
        parts.append(_correlations(fit, chosen, alpha))
    return Summary(parts, _notes(fit, marks, guidance))


def _leading(fit: Fit, alpha: float) -> tuple[list[Table], list[str]]:
    """Return each term's leading species, and notes on them."""
    tables, notes = [], [f"Only the leading species are shown. {_IN_FULL}"]
    for name, columns in species_tests.tested_columns(fit.spec, None).items():
        table = species_tests.tests_of_term(fit, columns, alpha, "fdr_bh")
        found = f"{(table['pvalue_adj'] < alpha).sum():,} of {len(table):,} Species"
        title = f"{name}: {found} at a False Discovery Rate of {100 * alpha:g}%"
        tables.append(leading_species(table, title, alpha, _MOST_LEADING))
        notes += [f"WARNING: {doubt}" for doubt in species_tests.doubts(fit, name, columns)]
    return tables, notes


def leading_species(table: pd.DataFrame, title: str, alpha: float, most: int) -> Table:
    """Return the rows of one term's ``species_tests`` that have the smallest p-values."""
    table = table.assign(label=short_labels(table.index)).sort_values("pvalue", kind="stable")
    header = [
        "",
        "coef",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        "LR",
        "p",
        "adj. p",
        "present",
        "",
    ]
    rows = [
        [
            row.label,
            *(
                _number(value, 2 + (0 < abs(value) < 1))
                for value in (row.coef, row.lower, row.upper)
            ),
            f"{row.statistic:.1f}",
            *(f"{value:.2g}" for value in (row.pvalue, row.pvalue_adj)),
            str(row.n_present),
            row.note,
        ]
        for row in table.head(most).itertuples()
    ]
    if table["coef"].isna().all():
        header, *rows = ([row[0], *row[4:]] for row in (header, *rows))
    return Table(rows, header, title, left=(0, len(header) - 1))


def _labels(fit: Fit) -> Array:
    return np.array(short_labels(fit.spec.species), dtype=object)


def _number(value: float, digits: int = 4) -> str:
    if not np.isfinite(value):
        return "" if np.isnan(value) else str(value)
    plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e5
    return f"{value:.{digits}f}" if plain else f"{value:.2e}"


def _header(fit: Fit, title: str) -> Table:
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
    return fit.mcse[places] / estimate_tables.marginal_errors(fit, places.ravel()).reshape(
        places.shape
    )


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
        _number(row.coef),
        _number(row.se, 3),
        statistic,
        pvalue,
        _number(row.lower, 3),
        _number(row.upper, 3),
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
            _number(row.coef),
            *(_number(v, 3) for v in (row.se, row.lower, row.upper)),
            str(row.present),
            row.mark,
        ]
        for row in table.iloc[chosen].itertuples()
    ]
    header = [
        "",
        "variance",
        "std err",
        *_test_header(fit, "", alpha)[-2:],
        "sites present",
        "",
    ]
    return Table(rows, header, _variance_titles(fit)[level], left=(0, 6))


def _grids(fit: Fit, coefs: pd.DataFrame, marks: Array, alpha: float) -> list[Table]:
    """Return a line for each species, in as many tables as the columns need."""
    species, names = _labels(fit), [*fit.spec.columns, *_variance_names(fit)]
    d, values = len(fit.spec.columns), fit.params[_shown_index(fit)]
    values[:, :d], starred = coefs["coef"].to_numpy().reshape(-1, d), np.zeros(values.shape, bool)
    starred[:, :d] = (coefs["pvalue"] < alpha).to_numpy().reshape(-1, d)
    flags = np.char.add(np.where(starred, "*", ""), marks)
    cells = [
        [f"{_number(v, 3)} {flag:<3}" for v, flag in zip(*pair, strict=True)]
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


def _correlations(fit: Fit, chosen: Array, alpha: float) -> Table:
    table, species = estimate_tables.corr_table(fit, alpha, None), fit.spec.species
    first, second = np.triu_indices(len(species), 1)
    thin = health.thin_species(fit.spec)
    mark = np.where(thin[first] | thin[second], "!", "")
    table, labels = table.assign(mark=mark, first=first, second=second), _labels(fit)
    table = table[np.isin(first, chosen) & np.isin(second, chosen)]
    title = "Latent Correlations"
    if terms := fit.spec.dataset.random:
        title += " Beyond the Fields" if all(t.is_field for t in terms) else " Within Groups"
    if len(table) > _MOST_PAIRS:
        title += f": the {_MOST_PAIRS} Most Significant of {len(table)}"
        table = table.sort_values("pvalue", kind="stable").head(_MOST_PAIRS)
    rows = [
        [f"{labels[row.first]}, {labels[row.second]}", *_test_cells(row), row.mark]
        for row in table.itertuples()
    ]
    return Table(rows, ["", *_test_header(fit, "corr", alpha), ""], title, left=(0, 7))


def _notes(fit: Fit, marks: Array, guidance: list[str]) -> list[str]:
    spec, dataset, labels = fit.spec, fit.spec.dataset, _labels(fit)

    def flagged(mark: str) -> str:
        return listing(labels[(np.char.find(marks, mark) >= 0).any(axis=1)])

    formula = spec.formula.text if spec.formula else ""
    n_left_out, n_missing = (
        len(dataset.all_sites) - len(fit.spec.sites),
        np.isnan(spec.counts).sum(),
    )
    n_apart = (~fit.spec.estimable[fit.spec.layout.n_coef :]).sum()
    failed = health.unfitted(spec, fit.solution, fit.options)
    few = [t.name for t in dataset.random if not t.is_field and t.term.n_levels < _FEW_GROUPS]
    ranges = random_effects.correlation_ranges(fit)
    notes = [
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
        (fit.method.caveat, fit.method.caveat),
        (fit.cov_type.caveat, fit.cov_type.caveat),
        (
            True,
            "Which species does a term affect? Use species_tests(). Does it affect any? Use "
            "permutation_test(term).",
        ),
        *((True, note) for note in guidance),
        (
            not spec.layout.has_pairs,
            "Each species is fitted alone. For correlations, refit the species of interest with "
            f"{spec.blocks_for_pairs}.",
        ),
        (flagged("sep"), f"sep: separated, with no finite estimate. Species: {flagged('sep')}."),
        (
            flagged("!"),
            "!: rests on too few sites with the species present, so treat it with caution; its "
            "standard error is itself uncertain. "
            f"Species: {flagged('!')}.",
        ),
        (
            flagged("~"),
            f"~: the Monte Carlo error is above {health.NOISY} standard errors; raise "
            f"n_particles. Species: {flagged('~')}.",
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
            "The likelihood and the criteria are sums over the species alone.",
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
        (
            spec.layout.has_pairs and not fit.variances.all(),
            f"The residual variances of {listing(labels[fit.variances == 0])} are zero, so they "
            "have no correlations.",
        ),
        (n_left_out > 0, f"{n_left_out} rows were left out, by subset or for a missing covariate."),
        (n_missing, f"{n_missing} missing counts were integrated out."),
    ]
    return [text for applies, text in notes if applies]
