"""What the summary shows."""

from __future__ import annotations

from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pln_cl._messages import listing
from pln_cl._results import health, tables
from pln_cl._results.hypotheses import species_places
from pln_cl._results.render import Summary, Table
from pln_cl._typing import Array

if TYPE_CHECKING:
    from pln_cl._results.results import PLNResults

_MOST_ROWS = 200
_MOST_PAIRS = 10
_GRID_WIDTH = 100

_CAVEATS = {
    "sandwich": "The sandwich errors are the paper's, and are too small with about 100 sites or "
    "fewer. cov_type='model' holds its level.",
    "vem": "This is a variational approximation: it maximises a lower bound (the ELBO), not a "
    "likelihood. Its estimates are biased and its tests have no guarantee; method='isem' has.",
}


def summarise(results: PLNResults, alpha: float, species: Any, title: str | None) -> Summary:
    chosen = species_places(results, species)
    coefs, marks = results.coef_table(alpha), _marks(results)
    compact = species is None and len(coefs) > _MOST_ROWS
    parts = [_header(results, title or "PLN Regression Results")]
    if compact:
        parts += _grids(results, coefs, marks, alpha)
    else:
        parts += [
            _coefficients(results, coefs, marks, chosen, alpha),
            _variances(results, marks, chosen, alpha),
        ]
    if len(chosen) > 1:
        parts.append(_correlations(results, chosen, alpha))
    return Summary(parts, _notes(results, marks, compact, alpha))


def _number(value: float, digits: int = 4) -> str:
    if not np.isfinite(value):
        return "" if np.isnan(value) else str(value)
    plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e5
    return f"{value:.{digits}f}" if plain else f"{value:.2e}"


def _header(results: PLNResults, title: str) -> Table:
    model, variational = results.model, results.method == "vem"
    n_blocks, k = model._prepared.whole.blocks.shape
    left = {
        "Model:": "Poisson log-normal",
        "Method:": results.method,
        "Likelihood:": "lower bound"
        if variational
        else "full"
        if n_blocks == 1
        else f"{n_blocks} blocks of {k}",
        "Covariance Type:": results.cov_type,
        "Converged:": str(results.converged),
        "No. Iterations:": str(results._fit.n_iter),
    }
    right = {"No. Observations:": results.nobs, "No. Species:": len(model.species)}
    if results._errors.groups is not None:
        right["No. Clusters:"] = results._errors.groups.max() + 1
    else:
        right["Df Residuals:"] = results.df_resid
    if variational:
        right |= {"ELBO:": f"{results.llf:.1f}", "Variational BIC:": f"{results.cl_bic:.1f}"}
    else:
        ess = results.ess.to_numpy()
        left["ESS (median, min):"] = f"{np.median(ess):.2f}, {ess.min():.2f}"
        left["Max MC error / SE:"] = f"{np.nanmax(_noise(results)):.3f}"
        right["Log-Likelihood:" if n_blocks == 1 else "Composite Log-Lik.:"] = f"{results.llf:.1f}"
        right |= {
            "Effective Dim.:": f"{results.effective_dim:.1f}",
            "CL-BIC:": f"{results.cl_bic:.1f}",
        }
        right["AIC:"] = f"{results.aic:.1f}"
    pairs = zip_longest(left.items(), right.items(), fillvalue=("", ""))
    return Table([[a, b, c, str(d)] for (a, b), (c, d) in pairs], None, title, left=(0, 2))


def _noise(results: PLNResults) -> Array:
    """(p, d + 1): the Monte Carlo error of each coefficient and variance, in standard errors."""
    places = results._layout.species_index
    return results.mcse.to_numpy()[places] / tables.own_errors(results, places.ravel()).reshape(
        places.shape
    )


def _marks(results: PLNResults) -> Array:
    """(p, d + 1): the flags of each coefficient and variance."""
    thin = np.column_stack(
        [health.thin_coefficients(results.model), health.thin_species(results.model)]
    )
    marks = np.char.add(np.where(thin, "!", ""), np.where(_noise(results) > health.NOISY, "~", ""))
    return np.where(results._estimable[results._layout.species_index], marks, "sep")


def _test_header(results: PLNResults, first: str, alpha: float) -> list[str]:
    letter = "t" if results.use_t else "z"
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
    results: PLNResults, coefs: pd.DataFrame, marks: Array, chosen: Array, alpha: float
) -> Table:
    places = results._layout.coef_index[chosen].ravel()
    columns = (
        results.params.index[places],
        coefs.iloc[places].itertuples(),
        marks[chosen, :-1].ravel(),
    )
    rows = [[name, *_test_cells(row), mark] for name, row, mark in zip(*columns, strict=True)]
    return Table(rows, ["", *_test_header(results, "coef", alpha), ""], "Coefficients", left=(0, 7))


def _variances(results: PLNResults, marks: Array, chosen: Array, alpha: float) -> Table:
    table = tables.variance_table(results, alpha).assign(
        present=(results.model.endog > 0).sum(axis=0), mark=marks[:, -1]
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
        *_test_header(results, "", alpha)[-2:],
        "sites present",
        "",
    ]
    return Table(rows, header, "Latent Variances", left=(0, 6))


def _grids(results: PLNResults, coefs: pd.DataFrame, marks: Array, alpha: float) -> list[Table]:
    """Return a line for each species, in as many tables as the columns need."""
    species, names = results.model.species.map(str), [*results.coef.index, "variance"]
    shape = len(species), len(names) - 1
    values = np.column_stack([coefs["coef"].to_numpy().reshape(shape), np.diag(results.sigma)])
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


def _correlations(results: PLNResults, chosen: Array, alpha: float) -> Table:
    table, species = results.corr_table(alpha), results.model.species
    first, second = np.triu_indices(len(species), 1)
    thin = health.thin_species(results.model)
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
    return Table(rows, ["", *_test_header(results, "corr", alpha), ""], title, left=(0, 7))


def _notes(results: PLNResults, marks: Array, compact: bool, alpha: float) -> list[str]:
    model, dataset = results.model, results.model._dataset

    def flagged(mark: str) -> str:
        return listing(model.species[(np.char.find(marks, mark) >= 0).any(axis=1)])

    corr = results.corr.to_numpy()
    n_left_out, n_missing = len(dataset.all_sites) - results.nobs, np.isnan(model.endog).sum()
    n_apart = (~results._estimable[results._layout.n_coef :]).sum()
    notes = [
        (not results.converged, "WARNING: the fit did not converge. Do not use these numbers."),
        (model.formula, f"Formula: {' '.join(str(model.formula).split())}"),
        (results.method == "vem", _CAVEATS["vem"]),
        (results.method != "vem" and results.cov_type == "sandwich", _CAVEATS["sandwich"]),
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
            np.linalg.eigvalsh(corr)[0] < 0.02,
            "The latent covariance is nearly singular, as is usual with many or rare species. It "
            "is kept positive definite; errors of the strongest correlations are approximate.",
        ),
        (n_left_out > 0, f"{n_left_out} rows were left out, by subset or for a missing covariate."),
        (n_missing, f"{n_missing} missing counts were integrated out."),
        (True, "P-values are not adjusted for multiple testing; see coef_table and corr_table."),
    ]
    return [text for applies, text in notes if applies]
