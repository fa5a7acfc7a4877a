"""A self-contained HTML report."""

from __future__ import annotations

import base64
import html
import io
from typing import TYPE_CHECKING

import pandas as pd

from pln_cl._results.render import Table
from pln_cl._results.results import PLNResults
from pln_cl._version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SPECIES = 150  # in a figure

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
    results: PLNResults, terms: pd.DataFrame, alpha: float, adjust: str | None, raised: list[str]
) -> str:
    model = results.model
    rows = [
        [name, f"{t.statistic:.2f}", f"{t.pvalue:.3g}", t.test, t.reference]
        for name, t in terms.iterrows()
    ]
    term_table = Table(rows, ["term", "statistic", "p-value", "test", "reference"], None, (0, 3, 4))
    prevalence = pd.Series((model.endog > 0).sum(axis=0))
    shown = model.species[sorted(prevalence.nlargest(_MOST_SPECIES).index)]
    parts = [
        _HEAD,
        f"<p><code>{html.escape(str(model.formula))}</code><br>{results.nobs} sites and "
        f"{len(model.species)} species, fitted by pln_cl {__version__}.</p>",
        *(f'<p class="warning">{html.escape(message)}</p>' for message in raised),
        "<h2>Does a term affect any species?</h2>",
        term_table.as_html(),
        "<h2>Which covariate affects which species?</h2>",
        "<p>The figures adjust the p-values over the slopes alone."
        + (
            f" They show the {len(shown)} commonest species."
            if len(shown) < len(model.species)
            else ""
        )
        + "</p>",
        _image(
            results.plot_coef(alpha, adjust, species=shown), "Map of the significant coefficients"
        ),
        _image(
            results.plot_coef(alpha, adjust, kind="forest", species=shown),
            "Coefficients and their intervals",
        ),
    ]
    if len(shown) > 1:
        parts.append("<h2>Which species covary beyond the covariates?</h2>")
        parts.append(
            _image(
                results.plot_corr(alpha, adjust, species=shown),
                "Map of the significant correlations",
            )
        )
    parts += [
        "<h2>Does the model fit?</h2>",
        _image(
            results.plot_diagnostics(), "Quantile residuals, and observed against expected zeros"
        ),
        _image(results.plot_convergence(), "Convergence by iteration"),
        "<h2>Summary</h2>",
        results.summary(alpha).as_html(),
        "</body>\n</html>\n",
    ]
    return "\n".join(parts)


def _image(figure: Figure, description: str) -> str:
    from matplotlib import pyplot

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    pyplot.close(figure)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" width="{figure.get_figwidth() * 90:.0f}" src="{source}">'
