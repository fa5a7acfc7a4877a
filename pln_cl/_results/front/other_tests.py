"""Wald tests as in statsmodels, and the paper's tests of a whole term."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pln_cl._results.front.base import Front
from pln_cl._results.joint import constraint_tests, outcomes, term_tests

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, MultiCompResult


class OtherTests(Front):
    """A part of `PLNResults`."""

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear constraint on its own, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text with the names in ``params``, such as ``"cod:Depth = haddock:Depth"``; a matrix R;
            or (R, q) for ``R params = q``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
        """
        return constraint_tests.t_test(self._fit, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        *,
        scalar: bool = True,
    ) -> outcomes.JointTestResults:
        """Test any number of linear constraints jointly.

        With enough sites for the number of constraints, the statistic is Hotelling's F. Otherwise
        it is the sum of the species' own statistics, and the p-value comes from a mixture of
        chi-square distributions. The result says which was used.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`.
        cov_p, invcov : array_like, optional
            Your own covariance of the parameters, or inverse covariance of the constraints. With
            either, the test is the plain chi-square or F test of statsmodels.
        use_f : bool, optional
            Whether to report the statistic on the F scale.
        scalar : bool
            For compatibility with statsmodels; the statistic is always a scalar.
        """
        return constraint_tests.wald_test(self._fit, r_matrix, cov_p, invcov, use_f)

    def f_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None
    ) -> outcomes.JointTestResults:
        """Run `wald_test` with ``use_f=True``."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        species: Any = None,
        *,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> outcomes.TermTestResults:
        """Test, for each term, that it affects none of the species.

        The statistics are those of `wald_test`. A species with no finite estimate for the term
        (see `separated`) contributes a score test instead.

        Parameters
        ----------
        species : label or list of labels, optional
            The species to test over; all by default.
        skip_single : bool
            Whether to leave out terms with one column.
        extra_constraints : list of (str, constraints), optional
            Further tests, each with a name for its row and constraints as for `t_test`.
        combine_terms : list of str, optional
            For each text, a row that tests together all the terms whose names contain it.
        scalar : bool
            For compatibility with statsmodels.

        Returns
        -------
        TermTestResults
            Its ``table`` has a row for each term.
        """
        return term_tests.wald_test_terms(
            self._fit, species, skip_single, extra_constraints, combine_terms
        )

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
        *,
        species: Any = None,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels by Wald tests, for each species.

        `species_contrasts` with ``pairwise=True`` has more power, and can also test a species that
        is absent from a level.

        Parameters
        ----------
        term_name : str
        method : str or list of str
            The correction for multiple testing, over all rows together. "hs" is Holm-Sidak.
        alpha : float
        factor_labels : list of str, optional
        species : label or list of labels, optional

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` has rows (species, contrast), with NaN for no finite estimate.
        """
        return constraint_tests.t_test_pairwise(
            self._fit, term_name, method, alpha, factor_labels, species
        )

    def compare_lr_test(self, restricted: Front) -> outcomes.RatioTestResults:
        """Test this model against a nested one, by the adjusted composite likelihood ratio.

        Parameters
        ----------
        restricted : PLNResults
            A fit to the same counts, offsets and blocks, with fewer terms. If either fit has
            clusters, the test allows for them.

        Returns
        -------
        statistic, pvalue, df_diff : float
            A named tuple. The statistic is scaled to a chi-square on ``df_diff`` degrees of
            freedom, which are fewer than the constraints when the species are correlated.
        """
        if not isinstance(restricted, Front):
            raise TypeError("restricted must be the results of a PLN fit; call fit() on the model.")
        return term_tests.compare_lr_test(self._fit, restricted._fit)

    def bootstrap_test(
        self,
        term: str,
        n_resamples: int = 999,
        seed: int | np.random.Generator | None = 0,
        n_jobs: int | None = None,
        *,
        disp: bool | None = None,
    ) -> outcomes.BootstrapResults:
        """Test that a term affects no species, on tables simulated from the fit without it.

        The statistic is the sum of the species' likelihood ratios, so it also works where a
        species is absent from a whole group.

        Parameters
        ----------
        term : str
            A term of the model, named as in `wald_test_terms`.
        n_resamples : int
        seed : int, Generator or None
        n_jobs : int, optional
            The number of joblib workers. It does not change the result.
        disp : bool, optional
            Whether to show progress.

        Returns
        -------
        BootstrapResults
            The ``pvalue`` for the whole community, and a ``table`` of each species' own.
        """
        return term_tests.bootstrap_test(self._fit, term, n_resamples, seed, n_jobs, disp)
