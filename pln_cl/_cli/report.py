"""A self-contained HTML report."""

from __future__ import annotations

import base64
import html
import io
from typing import TYPE_CHECKING

import pandas as pd

from pln_cl._cli.community import community_sections
from pln_cl._cli.tables import has_pairs
from pln_cl._plots.style import level
from pln_cl._results.render import Table
from pln_cl._results.results import PLNResults
from pln_cl._results.summary import leading_species
from pln_cl._version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SPECIES = 100  # in a figure with a row for each
_FEWEST_ROWS, _MOST_ROWS = 10, 30  # of a term's leading species

_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Poisson log-normal regression</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em; }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc; }
img { display: block; max-width: 100%; margin: 1em 0; }
table { border-collapse: collapse; margin: 1.5em 0; font-variant-numeric: tabular-nums; }
caption { font-weight: bold; text-align: left; }
th, td { padding: 0.1em 0.7em; }
th { border-bottom: 1px solid #888; }
tr:nth-child(even) { background: #f4f4f4; }
.warning { border-left: 4px solid #b2182b; background: #fdf2f2; padding: 0.5em 1em; }
</style>
</head>
<body>
<h1>Poisson log-normal regression</h1>"""


def html_report(
    results: PLNResults,
    species: pd.DataFrame,
    terms: pd.DataFrame,
    alpha: float,
    adjust: str | None,
    raised: list[str],
) -> str:
    """Return the report, given the tables of ``species_tests`` and `joint_tests`."""
    model = results.model
    prevalence = pd.Series((model.endog > 0).sum(axis=0))
    shown = model.species[sorted(prevalence.nlargest(_MOST_SPECIES).index)]
    some = f" of the {len(shown)} commonest species" if len(shown) < len(model.species) else ""
    parts = _tests(results, species, terms, alpha, adjust) if len(species) else []
    parts += community_sections(results, _image)
    if has_pairs(results) and len(shown) > 1:
        parts += [
            "<h2>Which species covary beyond the covariates?</h2>",
            f"<p>The latent correlations{some}. All are in correlations.csv.</p>",
            _image(results.plot_corr(alpha, adjust, species=shown), "Map of the correlations"),
        ]
    if not some:
        parts += [
            "<h2>Coefficients</h2>",
            "<p>With Wald tests and intervals, adjusted over the slopes alone.</p>",
            _image(results.plot_coef(alpha, adjust), "Map of the significant coefficients"),
            _image(results.plot_coef(alpha, adjust, kind="forest"), "Coefficients and intervals"),
        ]
    parts += [
        "<h2>Does the model fit?</h2>",
        _image(results.plot_diagnostics(), "Quantile residuals, and observed and expected zeros"),
    ]
    if results.mle_retvals["history"]["objective"].count() > 1:
        parts.append(_image(results.plot_convergence(), "Convergence by iteration"))
    parts += ["<h2>Summary</h2>", results.summary(alpha).as_html(), "</body>\n</html>\n"]
    opening = [
        _HEAD,
        f"<p><code>{html.escape(str(model.formula))}</code><br>{results.nobs:,} sites and "
        f"{len(model.species):,} species, fitted by pln_cl {__version__}.</p>",
        *(f'<p class="warning">{html.escape(message)}</p>' for message in raised),
    ]
    return "\n".join(opening + parts)


def _tests(
    results: PLNResults,
    species: pd.DataFrame,
    terms: pd.DataFrame,
    alpha: float,
    adjust: str | None,
) -> list[str]:
    found = (species["pvalue_adj"] < alpha).groupby("term", sort=False).sum()
    pvalues = terms["pvalue_permutation"].map("{:.3g}".format).replace("nan", "")
    rows = [[term, pvalues[term], f"{count:,}"] for term, count in found.items()]
    header = ["term", "permutation p-value", f"species with {level(alpha, adjust)}"]
    parts = [
        "<h2>Does a term affect any species?</h2>",
        Table(rows, header, None).as_html(),
        "<h2>Which covariate affects which species?</h2>",
        "<p>Likelihood ratio tests, with profile intervals. All are in species.csv.</p>",
    ]
    for term, count in found.items():
        table = species.loc[term]
        most = min(max(count, _FEWEST_ROWS), _MOST_ROWS, len(table))
        title = f"The leading {most} of {len(table):,} species"
        parts += [
            f"<h3>{html.escape(term)}</h3>",
            _image(results.plot_species(term, alpha=alpha, adjust=adjust), "Effect and evidence"),
            leading_species(table, title, alpha, most).as_html(),
        ]
    return parts


def _image(figure: Figure, description: str) -> str:
    from matplotlib import pyplot

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    pyplot.close(figure)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" width="{figure.get_figwidth() * 90:.0f}" src="{source}">'
