"""The recommended tests, one for each question."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from pln_cl._results.front.base import Front
from pln_cl._results.joint import outcomes, permutation_test
from pln_cl._results.pairs import network, pair_tests
from pln_cl._results.species import optima, species_contrasts, species_tests


class Questions(Front):
    """A part of `PLNResults`."""

    def species_tests(
        self,
        terms: Any = None,
        *,
        part: str | None = None,
        alpha: float = 0.05,
        adjust: str | None = "fdr_bh",
    ) -> pd.DataFrame:
        """Test which species each term affects, by likelihood ratios with profile intervals.

        Each species is tested on its own counts, so the result does not depend on the seed or on
        ``block_size``. Other species matter only through what all share: `correlation_ranges`,
        and the shift of ``compositional=True``. The test allows for random terms, and for
        ``cov_type="robust"`` and ``"cluster"``.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms; single columns such as ``"tree[T.resistant]"``; or contrasts of columns, such as
            ``"site[T.z] - site[T.y]"``. ``[T.z]`` is level z against the reference level. Names
            with commas between, ``"x, I(x**2)"``, are tested together. By default each term is
            tested, except the intercept and terms that are part of a higher interaction.
        part : {"presence", "abundance"}, optional
            Test one part of the counts, to explain a discovery. For "presence", ``coef`` is the log
            odds ratio of finding the species. For "abundance", it is the log fold change where the
            species is found. Both compare samples of equal depth. Where the data cannot give a
            part, the row has NaN and a ``note``, and is left out of the adjustment.
        alpha : float
            Intervals have level ``1 - alpha``, and are not adjusted.
        adjust : str or None
            The correction for multiple testing, over the species within each term. "fdr_bh"
            controls the false discovery rate. "holm" and the other methods of statsmodels'
            ``multipletests`` work too, and None makes no correction.

        Returns
        -------
        DataFrame
            Rows (term, species). ``coef`` is the effect on log abundance, and ``lower`` and
            ``upper`` are its interval. They are NaN for a term of several columns, such as a factor
            with three levels: use `species_contrasts` for those. A species that is absent from a
            whole group has an infinite ``coef`` and one finite bound. ``statistic`` is the
            likelihood ratio, on ``df`` degrees of freedom. Then come ``pvalue``, ``pvalue_adj``,
            the number of sites with the species, ``n_present``, and a ``note`` on why to take
            care. "hangs on one sample" means that leaving out the named sample changes whether the
            species is significant, before adjustment, or that no other sample has the species.
            ``shrunk`` is a finite ``coef`` for ranking and plots. It is pulled towards zero, the
            more so if the evidence is weak and the other species' effects are small.

            With ``compositional=True``, ``coef_share`` and ``pvalue_adj_share`` are the answer with
            no `common_shift` taken off: the change in the taxon's share of the reads. Where the two
            verdicts differ, the note says "depends on the reference", and what the share does.

        Warns
        -----
        PLNWarning
            If a term is part of an interaction or of a curve, if the random terms are too simple
            for it, if unequal spread calls for ``cov_type="robust"``, or if the exposure is total
            reads and ``compositional=True`` would take off a shift.

        Examples
        --------
        >>> import pln_cl
        >>> oaks = pln_cl.datasets.load_oaks()
        >>> model = pln_cl.PLN.from_formula("f_OTU_1:f_OTU_4 ~ tree", oaks, exposure="fungal_reads")
        >>> model.fit().species_tests("tree")["df"].tolist()
        [2, 2, 2, 2]
        """
        return species_tests.species_tests(self._fit, terms, alpha, adjust, part)

    def species_contrasts(
        self,
        term: str | list[str],
        *,
        by: str | list[str] | None = None,
        reference: Any = None,
        compare: str | None = None,
        pairwise: bool = False,
        part: str | None = None,
        alpha: float = 0.05,
        adjust: str | None = "fdr_bh",
    ) -> pd.DataFrame:
        """Compare a factor's levels, or give a number's slope, for each species.

        The tests are those of `species_tests`. In an interaction, the effect is averaged with
        equal weights over the other factors' levels, with other numbers at their means. No result
        depends on how the factors are coded. A comparison that needs an empty cell is left out,
        with a warning.

        Parameters
        ----------
        term : str or list of str
            A variable by its plain name: ``"body-site"``, also where the formula has
            ``Q("body-site")`` or ``C(day)``. A slope is for one unit of the number, also under
            ``scale(x)``; under ``log(x)`` it is for one unit of the log, and is labelled so.
            ``"zone:year"`` gives differences of differences, such as "WF vs N, in 2010 vs 2003"; a
            number with two values counts as two levels there. A list, ``["drug", "dose"]``,
            compares the combinations that the sites have, as with a control that has no dose.
        by : str or list of str, optional
            Variables that it interacts with. The effect is given at each of their levels. A number
            with more than 12 values is taken at its 10th, 50th and 90th percentiles.
        reference : optional
            The level to compare the others with. By default the formula's, usually the first. For
            ``"zone:year"`` it is the first variable's; a dict by name sets that of each.
        compare : {"reference", "pairwise", "successive", "trend", "rest"}
            Each level against the reference, which is the default; every pair; each against the
            one before; a straight line over the levels in order, per step; or each against the
            mean of the others. For ``"zone:year"`` it applies to the first variable.
        pairwise : bool
            The same as ``compare="pairwise"``.
        part : {"presence", "abundance"}, optional
            Compare only the odds of presence, or the abundance where present: see `species_tests`.
        alpha : float
            Intervals have level ``1 - alpha``, and are not adjusted.
        adjust : str or None
            The correction for multiple testing, as in `species_tests`, within each contrast.

        Returns
        -------
        DataFrame
            Rows (contrast, species), with the columns of `species_tests`. In ``"tongue vs gut"``,
            ``coef`` is positive if the species is commoner on the tongue, and ``exp(coef)`` is the
            fold change on the model's scale, which overstates for a patchy species. For a factor,
            ``presence_a`` and ``mean_a`` are as observed on the tongue, and those with ``_b`` in
            the gut: the share of sites with the species, and its mean at the median exposure.

        Examples
        --------
        >>> import pln_cl
        >>> oaks = pln_cl.datasets.load_oaks()
        >>> model = pln_cl.PLN.from_formula("f_OTU_1:f_OTU_4 ~ tree", oaks, exposure="fungal_reads")
        >>> model.fit().species_contrasts("tree", reference="resistant").index.unique(0).tolist()
        ['intermediate vs resistant', 'susceptible vs resistant']
        """
        grid = self._fit.spec.grid(EvalEnvironment.capture(1).namespace)
        way = species_contrasts.way_of(compare, pairwise)
        return species_contrasts.species_contrasts(
            self._fit, grid, term, by, reference, way, alpha, adjust, part
        )

    def species_optima(
        self, term: str, *, by: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Find where each species peaks along a gradient.

        The formula must have a curve, such as ``x + I(x**2)`` or ``bs(x, df=4)``. The interval
        holds the values around the peak at which the curve's slope is not clearly towards it, by
        the test of `species_tests`. A square is symmetric, and misplaces a lopsided peak.

        Parameters
        ----------
        term : str
            A number, by its plain name.
        by : str, optional
            A variable that the curve interacts with. Each of its levels then has its own optima.
        alpha : float
            Intervals have level ``1 - alpha``, and are not adjusted.

        Returns
        -------
        DataFrame
            Rows by species, or (by, species): ``optimum``, ``lower`` and ``upper`` in the number's
            own units, and a ``note``. All three are NaN if the curve is highest at an end of the
            data. A bound is infinite if the peak may lie beyond the data on that side.

        Examples
        --------
        >>> import pln_cl
        >>> oaks = pln_cl.datasets.load_oaks()
        >>> formula = "f_OTU_1:f_OTU_4 ~ distTOground + I(distTOground**2)"
        >>> model = pln_cl.PLN.from_formula(formula, oaks, exposure="fungal_reads")
        >>> model.fit().species_optima("distTOground").columns.tolist()
        ['optimum', 'lower', 'upper', 'note']
        """
        grid = self._fit.spec.grid(EvalEnvironment.capture(1).namespace, anywhere=True)
        return optima.species_optima(self._fit, grid, term, by, alpha)

    def permutation_test(
        self,
        term: str,
        n_resamples: int = 999,
        *,
        strata: Any = None,
        seed: int | np.random.Generator | None = 0,
    ) -> outcomes.PermutationResults:
        """Test whether a term affects any species at all, by shuffling it among the sites.

        The p-value is how often a shuffle gives as strong a pattern as the data do. The other
        terms are allowed for.

        With random terms or ``cov_type="cluster"``, the shuffles respect the groups. A term that
        is constant in each group, such as a subject's treatment, is shuffled among whole groups,
        and so is its interaction with time. Any other term is shuffled within groups. If a random
        slope or a spatial or temporal term leaves no fair way to shuffle, a ValueError says so.

        Parameters
        ----------
        term : str
            A term, a single column or a contrast, as for `species_tests`.
        n_resamples : int
        strata : str, list of str or array_like, optional
            Shuffle only among sites that share this label, such as a block. Give a label for each
            site, or a column's name. With several columns, sites must agree in all of them.
        seed : int, Generator or None

        Returns
        -------
        PermutationResults
            The ``pvalue`` for the whole community, and a ``table`` of each species' own.
        """
        return permutation_test.permutation_test(self._fit, term, n_resamples, strata, seed)

    def pair_tests(
        self, species: Any = None, *, alpha: float = 0.05, adjust: str | None = "fdr_bh"
    ) -> pd.DataFrame:
        """Test which species covary once the covariates are accounted for.

        Each pair gets a likelihood ratio test of its latent correlation, and a profile interval.
        Neither depends on the seed or the blocks. With random terms, it is the correlation that
        remains after allowing for them, and the test is approximate.

        Parameters
        ----------
        species : list of labels, optional
            All by default. There can be up to 1,000, which make 499,500 pairs.
        alpha : float
            Intervals have level ``1 - alpha``, and are not adjusted.
        adjust : str or None
            The correction for multiple testing, as in `species_tests`, over the pairs.

        Returns
        -------
        DataFrame
            Rows (species_1, species_2): ``corr``, ``lower``, ``upper``, the likelihood ratio
            ``statistic``, ``pvalue``, ``pvalue_adj``, and a ``note`` on why to take care:
            "little information" if the counts are too few to estimate the correlation well, and "no
            latent variance", with NaN, if a species' counts vary no more than by chance.

        Examples
        --------
        >>> import pln_cl
        >>> oaks = pln_cl.datasets.load_oaks()
        >>> model = pln_cl.PLN.from_formula("f_OTU_1:f_OTU_4 ~ tree", oaks, exposure="fungal_reads")
        >>> len(model.fit().pair_tests())
        6
        """
        return pair_tests.pair_tests(self._fit, species, alpha, adjust)

    def network(
        self, penalty: float | None = None, *, species: Any = None
    ) -> network.NetworkResults:
        """Find which associations are direct, and not owed to a third species.

        It is a graphical lasso on the correlations of `pair_tests`, which gives less weight to
        the uncertain ones. A link between two species, or edge, is kept only if it holds up when
        their other links are allowed for. A missing edge does not show that two species are
        unrelated: where many covary closely, few pairs are clearly direct. It needs scikit-learn.

        Parameters
        ----------
        penalty : float, optional
            Above 0; a larger one gives fewer edges. The default keeps false edges few.
        species : list of labels, optional
            All by default. A species that is left out cannot explain away an association.

        Returns
        -------
        NetworkResults
            ``edges``, ``partial_corr`` and ``penalty``.
        """
        return network.network(self._fit, penalty, species)
