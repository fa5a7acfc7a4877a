"""What the summary shows."""

from __future__ import annotations

from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._records import Fit
from pln_cl._results import estimate_tables, health
from pln_cl._results.lookup import species_places
from pln_cl._results.render import Summary, Table
from pln_cl._utils.messages import listing
from pln_cl._utils.typing import Array

_MOST_ROWS = 200
_MOST_PAIRS = 10
_GRID_WIDTH = 100

_NEARLY_SINGULAR = 0.02  # the least eigenvalue of the correlations


def summarise(fit: Fit, alpha: float, species: Any, title: str | None) -> Summary:
    chosen = species_places(fit.spec, species)
    coefs, marks = estimate_tables.coef_table(fit, alpha, None, True), _marks(fit)
    compact = species is None and len(coefs) > _MOST_ROWS
    parts = [_header(fit, title or "PLN Regression Results")]
    if compact:
        parts += _grids(fit, coefs, marks, alpha)
    else:
        parts += [
            _coefficients(fit, coefs, marks, chosen, alpha),
            _variances(fit, marks, chosen, alpha),
        ]
    if len(chosen) > 1:
        parts.append(_correlations(fit, chosen, alpha))
    return Summary(parts, _notes(fit, marks, compact, alpha))


def _number(value: float, digits: int = 4) -> str:
    if not np.isfinite(value):
        return "" if np.isnan(value) else str(value)
    plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e5
    return f"{value:.{digits}f}" if plain else f"{value:.2e}"


def _header(fit: Fit, title: str) -> Table:
    spec, method, groups = fit.spec, fit.method, fit.cov_type.groups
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
    if groups is not None:
        right["No. Clusters:"] = groups.max() + 1
    else:
        right["Df Residuals:"] = len(spec.sites) - len(spec.columns)
    for name, label in method.criteria_labels(spec.prepared.whole).items():
        right[f"{label}:"] = f"{getattr(fit, name):.1f}"
    pairs = zip_longest(left.items(), right.items(), fillvalue=("", ""))
    return Table([[a, b, c, str(d)] for (a, b), (c, d) in pairs], None, title, left=(0, 2))


def _noise(fit: Fit) -> Array:
    """(p, d + 1): the Monte Carlo error of each coefficient and variance, in standard errors."""
    places = fit.spec.layout.species_index
    return fit.mcse[places] / estimate_tables.marginal_errors(fit, places.ravel()).reshape(
        places.shape
    )


def _marks(fit: Fit) -> Array:
    """(p, d + 1): the flags of each coefficient and variance."""
    thin = np.column_stack([health.thin_coefficients(fit.spec), health.thin_species(fit.spec)])
    marks = np.char.add(np.where(thin, "!", ""), np.where(_noise(fit) > health.NOISY, "~", ""))
    return np.where(fit.spec.estimable[fit.spec.layout.species_index], marks, "sep")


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
        fit.spec.names[places],
        coefs.iloc[places].itertuples(),
        marks[chosen, :-1].ravel(),
    )
    rows = [[name, *_test_cells(row), mark] for name, row, mark in zip(*columns, strict=True)]
    return Table(rows, ["", *_test_header(fit, "coef", alpha), ""], "Coefficients", left=(0, 7))


def _variances(fit: Fit, marks: Array, chosen: Array, alpha: float) -> Table:
    table = estimate_tables.variance_table(fit, alpha).assign(
        present=fit.spec.n_present, mark=marks[:, -1]
    )
    rows = [
        [
            f"var({row.Index})",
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
    return Table(rows, header, "Latent Variances", left=(0, 6))


def _grids(fit: Fit, coefs: pd.DataFrame, marks: Array, alpha: float) -> list[Table]:
    """Return a line for each species, in as many tables as the columns need."""
    species, names = fit.spec.species.map(str), [*fit.spec.columns, "variance"]
    shape = len(species), len(names) - 1
    values = np.column_stack([coefs["coef"].to_numpy().reshape(shape), fit.variances])
    starred = np.column_stack(
        [(coefs["pvalue"] < alpha).to_numpy().reshape(shape), np.zeros(shape[0], bool)]
    )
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
    table = table.assign(mark=np.where(thin[first] | thin[second], "!", ""))
    table = table[np.isin(first, chosen) & np.isin(second, chosen)]
    title = "Latent Correlations"
    if len(table) > _MOST_PAIRS:
        title += f": the {_MOST_PAIRS} Most Significant of {len(table)}"
        table = table.sort_values("pvalue", kind="stable").head(_MOST_PAIRS)
    rows = [
        [f"{row.Index[0]}, {row.Index[1]}", *_test_cells(row), row.mark]
        for row in table.itertuples()
    ]
    return Table(rows, ["", *_test_header(fit, "corr", alpha), ""], title, left=(0, 7))


def _notes(fit: Fit, marks: Array, compact: bool, alpha: float) -> list[str]:
    spec, dataset = fit.spec, fit.spec.dataset

    def flagged(mark: str) -> str:
        return listing(spec.species[(np.char.find(marks, mark) >= 0).any(axis=1)])

    formula = spec.formula.text if spec.formula else ""
    n_left_out, n_missing = (
        len(dataset.all_sites) - len(fit.spec.sites),
        np.isnan(spec.counts).sum(),
    )
    n_apart = (~fit.spec.estimable[fit.spec.layout.n_coef :]).sum()
    notes = [
        (
            not fit.solution.converged,
            "WARNING: the fit did not converge. Do not use these numbers.",
        ),
        (formula, f"Formula: {' '.join(formula.split())}"),
        (fit.method.caveat, fit.method.caveat),
        (fit.cov_type.caveat, fit.cov_type.caveat),
        (
            compact,
            f"* p < {alpha:g}. summary(species=[...]) and coef_table() give errors and intervals.",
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
            np.linalg.eigvalsh(fit.corr)[0] < _NEARLY_SINGULAR,
            "The latent covariance is nearly singular, as is usual with many or rare species. It "
            "is kept positive definite; errors of the strongest correlations are approximate.",
        ),
        (n_left_out > 0, f"{n_left_out} rows were left out, by subset or for a missing covariate."),
        (n_missing, f"{n_missing} missing counts were integrated out."),
        (True, "P-values are not adjusted for multiple testing; see coef_table and corr_table."),
    ]
    return [text for applies, text in notes if applies]
