"""What pattern is left? Sites and species on the leading axes of the latent layer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pln_cl._inference.community.principal_axes import principal_axes
from pln_cl._records import Fit
from pln_cl._results.diagnostics.health import thin_species
from pln_cl._results.prediction import checking
from pln_cl._results.working import working
from pln_cl._utils.messages import check_integer, listing, warn
from pln_cl.exceptions import InterpretationWarning, SmallSampleWarning

_MOST_OF_AN_AXIS = 0.5  # one species' share of an axis' squared loadings
# The variance that the latent layer adds to a count, relative to the Poisson variance. The limit is
# above zero because a fit keeps every variance slightly positive.
_NO_EXCESS = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class OrdinationResults:
    """The main axes of the unexplained variation. ``sites @ species.T`` is near ``res.latent``.

    Attributes
    ----------
    sites : DataFrame
        Sites by axes: each site's score, estimated from its counts, in standard deviations.
    species : DataFrame
        Species by axes: the change in log abundance for one standard deviation along the axis.
    explained : Series
        Each axis' share of the latent variance, summed over the species.
    """

    sites: pd.DataFrame
    species: pd.DataFrame
    explained: pd.Series

    def __repr__(self) -> str:
        shares = ", ".join(f"{share:.1%}" for share in self.explained)
        return (
            f"<Ordination of {len(self.sites)} sites and {len(self.species)} species; shares of "
            f"the latent variance: {shares}>"
        )


@working("ordination")
def ordination(fit: Fit, n_components: int) -> OrdinationResults:
    spec, coordinates = fit.spec, fit.spec.prepared.coordinates
    spec.require_pairs("An ordination")
    if check_integer("n_components", n_components, 1) > len(spec.species):
        raise ValueError(
            f"There are no more axes than species, and the fit has {len(spec.species)}. Ask for "
            f"fewer than {n_components} components, or fit more species."
        )
    if (fit.variances * np.nanmean(spec.counts, axis=0)).max() < _NO_EXCESS:
        warn(
            "No species varies more than a Poisson count does, so there is no pattern left, and "
            "the axes are arbitrary. Do not interpret them.",
            InterpretationWarning,
        )
    # In the internal order, so that not even a tie depends on the order of the table's columns.
    latent = checking.latent(fit).to_numpy()[:, coordinates.order]
    axes = principal_axes(spec.layout.sigma(fit.theta), latent, n_components)
    loadings = axes.loadings[coordinates.rank] ** 2
    taken = (loadings > _MOST_OF_AN_AXIS * loadings.sum(axis=0)).any(axis=1) & thin_species(spec)
    if taken.any():
        message = (
            f"An axis is mostly {listing(spec.species[taken])}, present at too few sites for a "
            "variance to be known. That concerns only the ordination: for a better one, leave out "
            "such rare species, and fit again."
        )
        warn(message, SmallSampleWarning, spec.species[taken])
    names = [f"axis{number + 1}" for number in range(n_components)]
    return OrdinationResults(
        pd.DataFrame(axes.scores, spec.sites, names),
        pd.DataFrame(axes.loadings[coordinates.rank], spec.species.rename("species"), names),
        pd.Series(axes.shares, names, name="explained"),
    )
