"""What the covariates explain, traits, and ordination."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pln_cl._results.community import ordination, trait_test, variance_partition
from pln_cl._results.front.base import Front


class Community(Front):
    """A part of `PLNResults`."""

    def variance_partition(self) -> pd.DataFrame:
        """Return the share of each species' variance in log abundance that each term explains.

        The variance is that between the fitted sites, without the offset and the Poisson noise of
        counting. Any term explains a little by chance; that much is moved to the residual.
        Correlated terms split what they explain together, and the term that is harder to do
        without gets more. Their order in the formula does not matter. An interaction gets only
        what it adds to its main effects, and ``x**2`` what it adds to ``x``. If a species is
        absent from a group, its infinite effect is first shrunk to a finite one.

        Returns
        -------
        DataFrame
            A row for each species, which adds up to 1. There is a column for each term but the
            intercept, for each grouping or spatial or temporal term, and for the ``"residual"``.
            A term that is itself named "residual" becomes ``"residual (term)"``.

        References
        ----------
        Grömping (2007), The American Statistician 61, 139-147: the method PMVD.
        """
        return variance_partition.variance_partition(self._fit)

    def trait_test(
        self, traits: Any, terms: Any = None, *, alpha: float = 0.05, adjust: str | None = "fdr_bh"
    ) -> pd.DataFrame:
        """Test whether traits explain the species' responses: the fourth-corner question.

        For example: do larger species respond more to depth? For each covariate, the species'
        slopes are regressed on all the traits together. The test allows for the uncertainty of the
        slopes, for its correlation between species, and for differences that no trait explains.

        Parameters
        ----------
        traits : DataFrame or Series
            Species by traits, matched by the index; rows for other species are not used. Text and
            categorical columns are factors, whose levels are compared with the first.
        terms : str or list of str, optional
            Terms or single columns. By default, those that `species_tests` tests.
        alpha : float
            Intervals have level ``1 - alpha``, and are not adjusted.
        adjust : str or None
            The correction for multiple testing, as in `species_tests`, over the table's rows.

        Returns
        -------
        DataFrame
            Rows (term, trait), with one for each column of a factor, and the columns of
            `coef_table`. ``coef`` is the change in the slope for a unit of the trait.
            ``attrs["left_out"]`` lists, by term, the species that were not used.

        Warns
        -----
        LeftOutWarning
            If species are left out, for a missing trait or a slope that is not finite.

        References
        ----------
        Knapp and Hartung (2003), Statistics in Medicine 22, 2693-2710: meta-regression.
        """
        return trait_test.trait_test(self._fit, traits, terms, alpha, adjust)

    def ordination(self, n_components: int = 2) -> ordination.OrdinationResults:
        """Place the sites and the species on the principal axes of `sigma`.

        The axes show the pattern that the covariates do not explain, or the whole community's if
        the formula is ``~ 1``. Each axis' sign makes its largest species loading positive. They
        need the covariances, which ``block_size=1`` does not estimate.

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
