"""What each part of `PLNResults` stands on."""

from __future__ import annotations

from statsmodels.base.model import LikelihoodModelResults

from pln_cl._records import Fit


class Front(LikelihoodModelResults):
    """statsmodels' results, over a `Fit`."""

    _fit: Fit
