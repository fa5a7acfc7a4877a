"""Planning the next study."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pln_cl._results.front.base import Front
from pln_cl._results.planning import figure, power

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Planning(Front):
    """A part of `PLNResults`."""

    def power(
        self,
        fold_change: float,
        n: int | Iterable[int],
        *,
        share: float = 0.1,
        alpha: float = 0.05,
        adjust: str | None = "fdr_bh",
        seed: int | np.random.Generator | None = 0,
    ) -> pd.DataFrame:
        """Return each species' chance of being discovered, in a new study of two groups of ``n``.

        This fit is the pilot, and may be of one group (``~ 1``). New studies are simulated with
        its abundances, variances, depths, missing counts and random terms, and tested as in
        `species_tests`. Any covariates keep their fitted effects, which the new test takes as
        known. One species' power has a simulation error of about 0.05; means over species
        are more precise.

        Parameters
        ----------
        fold_change : float
            A changed species' abundance in the second group, over that in the first, which is
            like the pilot. 3 is a tripling, and 1/3 a fall to a third. A fall is harder to find in
            a rare species. With ``compositional=True`` the depths stay the same, so a change in
            some taxa moves the shares of the others in their library.
        n : int or list of int
            The number of samples in each group. With random terms it counts the outermost groups,
            such as cages, each with as many samples as in the pilot. Of crossed terms it counts
            the first in the formula, and the others keep the pilot's levels.
        share : float
            The share of the species that change, all by ``fold_change``. The species in question
            is always one of them. The more there are, the more lenient a false discovery rate is.
        alpha : float
            A species is discovered if its adjusted p-value is below this.
        adjust : {"fdr_bh", "fdr_by", "holm", "bonferroni", None}
            The correction for multiple testing. None asks for a plain p-value below ``alpha``.
        seed : int, Generator or None

        Returns
        -------
        DataFrame
            Species by ``n``, from 0 to 1. Its ``attrs`` hold the settings, for `power_summary`,
            `power_sentence` and `plot_power`.

        Raises
        ------
        ValueError
            For ``cov_type="cluster"``, and for a field that new samples would have to extend.

        Warns
        -----
        SmallSampleWarning
            If the pilot leaves fewer than five degrees of freedom.
        """
        return power.power(self._fit, fold_change, n, share, alpha, adjust, seed)

    def power_summary(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the mean power of the species in each class of abundance, and of them all.

        Parameters
        ----------
        table : DataFrame
            What `power` returns, or some of its rows and columns.

        Returns
        -------
        DataFrame
            Rows (mean count in the pilot's samples, number of species), and a column for each size.
        """
        return power.by_abundance(self._fit, table)

    def power_sentence(self, table: pd.DataFrame) -> str:
        """Return a sentence for a grant proposal, with the power and what it assumes.

        It is about the smallest size whose mean power reaches 80%, or else the largest.

        Parameters
        ----------
        table : DataFrame
            What `power` returns, or some of its rows and columns: ``table[[20]]`` picks a size.
        """
        return power.sentence(self._fit, table)

    def plot_power(self, table: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
        """Plot the mean power against the size of the groups, for each class of abundance.

        Parameters
        ----------
        table : DataFrame
            What `power` returns, or some of its rows and columns.
        ax : matplotlib Axes, optional
        """
        return figure.plot_power(self._fit, table, ax)
