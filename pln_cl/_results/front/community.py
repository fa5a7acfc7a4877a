"""What the covariates explain, traits, and ordination."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pln_cl._results import ordination, trait_test, variance_partition
from pln_cl._results.front.base import Front


class Community(Front):
    """A part of `PLNResults`."""

    def variance_partition(self) -> pd.DataFrame:
        """Share each species' variance in log abundance among the terms, random terms and the rest.

        The variance is over the fitted sites, without the offset and the Poisson noise. What the
        estimates' errors add to the terms goes back to the residual. Correlated terms share what
        they have in common by how much each is needed beside the others, whatever their order. An
        interaction gets only what its main effects leave, and a square what its variable leaves.
        A species that is absent from a group gets shrunk effects.

        Returns
        -------
        DataFrame
            Species by each term but the intercept, each grouping or field, and
            ``"residual"``. Rows add up to 1. A term that is itself named "residual" becomes
            ``"residual (term)"``.

        References
        ----------
        Grömping (2007), The American Statistician 61, 139-147: the method PMVD.
        """
        return variance_partition.variance_partition(self._fit)

    def trait_test(
        self, traits: Any, terms: Any = None, *, alpha: float = 0.05, adjust: str | None = "fdr_bh"
    ) -> pd.DataFrame:
        """Test whether traits explain the species' responses: the fourth-corner question.

        Each column's slopes are regressed on all the traits together. The test allows for the
        slopes' errors, for the correlation of those errors across species, and for differences
        between species that no trait explains.

        Parameters
        ----------
        traits : DataFrame or Series
            Species by traits, matched by the index; rows for other species are not used. Text and
            categorical columns are factors, whose levels are compared with the first.
        terms : str or list of str, optional
            Terms or single columns, with the default of `species_tests`.
        alpha : float
            Intervals have level ``1 - alpha``, and are not adjusted.
        adjust : str or None
            A method of statsmodels' ``multipletests``, applied over the table's rows.

        Returns
        -------
        DataFrame
            Rows (term, trait), with one for each column of a factor, and the columns of
            `coef_table`. ``coef`` is the change in the slope for a unit of the trait.
            ``attrs["left_out"]`` lists, by term, the species that were not used.

        Warns
        -----
        ValueWarning
            If species are left out, for a missing trait or a slope that is not finite.

        References
        ----------
        Knapp and Hartung (2003), Statistics in Medicine 22, 2693-2710: meta-regression.
        """
        return trait_test.trait_test(self._fit, traits, terms, alpha, adjust)

    def ordination(self, n_components: int = 2) -> ordination.OrdinationResults:
        """Place the sites and the species on the principal axes of `sigma`.

        The axes show what the covariates leave, or the whole community if the formula is ``~ 1``.
        Each points towards the species that loads most on it. They need the covariances, which
        ``block_size=1`` does not estimate.

        Parameters
        ----------
        n_components : int
            The number of axes.

        Returns
        -------
        OrdinationResults
            ``sites``, ``species``, and the shares of the latent variance, ``explained``.
        """
        return ordination.ordination(self._fit, n_components)
