"""The report's sections on the community: the variance partition and the ordination."""

from __future__ import annotations

import html
from collections.abc import Callable
from typing import TYPE_CHECKING

from pln_cl._cli.tables import has_pairs
from pln_cl._results.results import PLNResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def community_sections(results: PLNResults, image: Callable[[Figure, str], str]) -> list[str]:
    """Return those that the fit has what it needs for. ``image`` embeds a figure."""
    parts, has_terms = [], bool((results.model.exog != results.model.exog[0]).any())
    if has_terms or results.variance_components.shape[1] > 1:
        parts.append("<h2>How much does each covariate explain?</h2>")
        try:
            figure = results.plot_variance_partition()
        except ValueError as error:  # too many terms; the rest of the report is still worth having
            parts.append(f"<p>{html.escape(str(error))}</p>")
        else:
            parts += [
                "<p>Each species' variance in log abundance, less the Poisson noise. What the "
                "estimates' errors add to the terms is counted as residual.</p>",
                image(figure, "Each species' shares of its variance"),
            ]
    if has_pairs(results) and len(results.model.species) > 1:
        parts += [
            f"<h2>What pattern {'is left' if has_terms else 'does the community show'}?</h2>",
            "<p>The two leading axes of the latent layer. A species is commoner than expected at "
            "the sites that lie far along its arrow.</p>",
            image(results.plot_ordination(), "Biplot of the sites and the species"),
        ]
    return parts
