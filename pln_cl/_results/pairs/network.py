"""Which associations are direct? The network, with its labels."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inference.pairs import graph
from pln_cl._records import Fit
from pln_cl._results.lookup import species_places
from pln_cl._results.pairs.pair_tests import tested_pairs
from pln_cl._results.working import working


@dataclass(frozen=True, eq=False, repr=False)
class NetworkResults:
    """The associations that no other species accounts for.

    Attributes
    ----------
    partial_corr : DataFrame
        Species by species: each pair's latent correlation with all the others held fixed, and zero
        where there is no edge; the diagonal is 1. The penalty pulls these towards zero.
    edges : DataFrame
        From the strongest down: ``source``, ``target``, ``partial_corr``, its size as ``weight``,
        its ``sign``, and the pair's plain ``corr``. It loads as it is into Cytoscape, and into
        ``networkx.from_pandas_edgelist(edges, edge_attr=True)``.
    penalty : float
    """

    partial_corr: pd.DataFrame
    edges: pd.DataFrame
    penalty: float

    def __repr__(self) -> str:
        n = len(self.edges)
        start = f"Network of {len(self.partial_corr)} species: {n} edge{'s' * (n != 1)}"
        table = self.edges.head(10).to_string(float_format="{:.2f}".format, index=False)
        advice = "No pair is clearly direct. A lower penalty shows the likeliest."
        return f"{start} at penalty {self.penalty:.3g}\n{table if n else advice}"


@working("network")
def network(fit: Fit, penalty: Any, species: Any) -> NetworkResults:
    places = np.sort(species_places(fit.spec, species))
    if len(places) < 2:
        raise ValueError("A network needs two species or more.")
    if penalty is not None and not (isinstance(penalty, Real) and 0 < float(penalty) < np.inf):
        raise ValueError(f"penalty must be a number above 0, such as 0.2, not {penalty!r}.")
    found, names = tested_pairs(fit, places, None)[0], fit.spec.species[places]
    penalty = graph.default_penalty(found.information, len(names)) if penalty is None else penalty
    partial = graph.partial_correlations(found.corr, found.information, len(names), float(penalty))

    first, second = np.triu_indices(len(names), 1)
    values = partial[first, second]
    kept = np.argsort(-np.abs(values), kind="stable")[: np.count_nonzero(values)]
    edges = {
        "source": names[first[kept]],
        "target": names[second[kept]],
        "partial_corr": values[kept],
        "weight": np.abs(values[kept]),
        "sign": np.where(values[kept] > 0, "positive", "negative"),
        "corr": found.corr[kept],
    }
    return NetworkResults(pd.DataFrame(partial, names, names), pd.DataFrame(edges), float(penalty))
