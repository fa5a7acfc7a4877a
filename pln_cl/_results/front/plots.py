"""The figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from patsy import EvalEnvironment

from pln_cl._results.display import community_figures, count_figure, diagnostic_figure, figures
from pln_cl._results.front.base import Front

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots(Front):
    """A part of `PLNResults`."""

    def plot_counts(
        self, species: Any, term: str, *, by: str | None = None, ax: Axes | None = None
    ) -> Figure:
        """Plot a species' own counts by group or along a covariate, with `species_means`.

        Counts are scaled to the median exposure. The axis is spaced by log(1 + count), and zeros
        are open symbols. The line is the mean, with its 95% interval. A few large counts can lift
        it above most of the points.

        Parameters
        ----------
        species : label or list of labels
            Each gets a panel.
        term, by : str
            Variables by their plain names, as for `species_means`. ``term`` is the horizontal
            axis, and ``by`` gives the colours.
        ax : matplotlib Axes, optional
            For one species.
        """
        grid = self._fit.spec.grid(EvalEnvironment.capture(1).namespace, anywhere=True)
        return count_figure.counts_drawing(self._fit, grid, species, term, by, ax)()

    def plot_species(
        self,
        term: str | None = None,
        *,
        alpha: float = 0.05,
        adjust: str | None = "fdr_bh",
        ax: Axes | None = None,
    ) -> Figure:
        """Plot each species' ``shrunk`` effect against its p-value, and name the clearest species.

        Parameters
        ----------
        term : str, optional
            A term or a column, as for `species_tests`; needed if there are several. A factor
            gets a panel for each level against the reference.
        alpha, adjust
            As for `species_tests`. Species with ``pvalue_adj < alpha`` are coloured.
        ax : matplotlib Axes, optional
            For one column.
        """
        scope = EvalEnvironment.capture(1).namespace
        return figures.plot_species(self._fit, term, alpha, adjust, ax, scope)

    def plot_coef(
        self,
        alpha: float = 0.05,
        adjust: str | None = None,
        *,
        kind: str = "map",
        terms: Any = None,
        species: Any = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the coefficients of `coef_table`.

        A species that is absent from a group has the test, the interval and the ``shrunk`` estimate
        of `species_tests` instead.

        Parameters
        ----------
        alpha : float
        adjust : str, optional
            As for `coef_table`, over all slopes.
        kind : {"map", "forest"}
            "map" is a grid of coloured cells, blank where a coefficient is not significant.
            "forest" shows estimates with their intervals, in a panel for each column of the design.
        terms : str or list of str, optional
            Terms or columns of the design. By default all but the intercept.
        species : label or list of labels, optional
        ax : matplotlib Axes, optional
            For a map, or a forest plot of one column.
        """
        return figures.plot_coef(self._fit, alpha, adjust, kind, terms, species, ax)

    def plot_corr(
        self,
        alpha: float = 0.05,
        adjust: str | None = None,
        *,
        species: Any = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the significant correlations of `pair_tests`. The arguments are `plot_coef`'s."""
        return figures.corr_drawing(self._fit, alpha, adjust, species, ax)()

    def plot_network(
        self, penalty: float | None = None, *, species: Any = None, ax: Axes | None = None
    ) -> Figure:
        """Draw the `network`. Wider lines are stronger, and species with no line are left out."""
        return figures.plot_network(self._fit, penalty, species, ax)

    def plot_variance_partition(self, *, species: Any = None, ax: Axes | None = None) -> Figure:
        """Plot `variance_partition` as stacked bars, from the best explained species down.

        Parameters
        ----------
        species : label or list of labels, optional
            All by default. With more than 120, each bar is the mean of several, with no names.
        ax : matplotlib Axes, optional
        """
        return community_figures.partition_drawing(self._fit, species, ax)()

    def plot_ordination(self, color: Any = None, *, ax: Axes | None = None) -> Figure:
        """Draw the biplot of `ordination`, and name the species that load most.

        Parameters
        ----------
        color : str or array_like, optional
            What to colour the sites by: a column's name, or a number or a label for each site.
            After `pln_cl.load`, a name must be one of the model's own terms.
        ax : matplotlib Axes, optional
        """
        return community_figures.ordination_drawing(self._fit, color, ax)()

    def plot_diagnostics(self) -> Figure:
        """Plot the residuals, and observed against expected zeros and means.

        The residuals are also drawn along each covariate, and over any ``temporal`` variable. A
        band is the range of 39 simulated tables, which one point in twenty leaves by chance. For a
        very large table, only a sample of the species is shown.
        """
        return diagnostic_figure.diagnostics_drawing(self._fit)()

    def plot_convergence(self) -> Figure:
        """Plot the objective, the stopping rule and the effective sample size, by iteration."""
        return figures.convergence_drawing(self._fit)()
