"""Plots that check the model and the fit."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pln_cl._plots import style
from pln_cl._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ENVELOPE: dict[str, Any] = {"color": "0.5", "alpha": 0.18, "linewidth": 0}
_MARKERS, _SHORT_LABEL = "^svDP", 12
_UNUSUAL_SHAPE = 14  # normal residuals exceed this Jarque-Bera statistic once in a thousand


class Along(NamedTuple):
    """The residuals by bins of one variable, and the envelope of simulated ones."""

    name: str
    places: Array  # (b,)
    labels: Sequence[str]  # of a factor's levels
    means: Array  # (b,): of the residuals
    envelope: Array  # (2, b)
    sizes: Array  # (b,): the root mean square of the species' own means
    size_envelope: Array  # (2, b)
    is_date: bool


def plot_diagnostics(
    residuals: pd.DataFrame,
    predictor: pd.DataFrame,
    zero_counts: pd.DataFrame,
    normal_envelope: Array,
    means: Array,
    along: list[Along],
) -> Figure:
    """Draw sites by species quantile residuals, ``check_zeros``, and (3, b) fitted means."""
    down = -(-(5 + len(along)) // 3)
    if all(len(label) <= _SHORT_LABEL for one in along for label in one.labels):
        figure, axes = style.evenly(down, 3, (4, 3.6), (0.85, 0.15, 0.9, 0.3))
    else:
        figure, axes = style.subplots(down, 3, (12, 3.6 * down))
    qq, trend, spread, zeros, fitted, *rest = axes
    _means(fitted, means)
    for ax, one in zip_longest(rest, along):
        ax.remove() if one is None else _along(ax, one)
    linear = predictor.to_numpy()
    known = np.isfinite(residuals.to_numpy())
    values = residuals.to_numpy()[known]
    dots: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 3, "rasterized": True}
    dots["color"] = style.NEGATIVE

    points = np.array(
        [special.ndtri((np.arange(len(values)) + 0.5) / len(values)), np.sort(values)]
    )
    is_apart = np.r_[True, np.diff((500 * points).round()).any(axis=0)]  # by a tenth of a pixel
    qq.plot(*points[:, is_apart | (len(values) < 10_000)], **dots)
    qq.fill_between(*normal_envelope, **_ENVELOPE)
    qq.axline((0, 0), slope=1, color="black", linewidth=0.8)
    qq.set(xlabel="Normal quantile", ylabel="Quantile residual", title="Normality")

    known &= np.isfinite(linear)
    _trend(trend, linear[known], residuals.to_numpy()[known], dots)
    _spread(spread, residuals)
    _zeros(zeros, zero_counts)
    return figure


def _means(ax: Axes, means: Array) -> None:
    observed, calibrated, own = means
    ax.plot(calibrated, observed, "o", color=style.NEGATIVE, markersize=4, label="calibrated")
    own = np.minimum(own, 100 * observed.max())
    ax.plot(own, observed, "x", color=style.MUTED, markersize=4, label="log-normal (cut off)")
    ax.plot(*[[0, observed.max()]] * 2, color="black", linewidth=0.8)
    ax.set(xscale="symlog", yscale="symlog", xlim=(-0.1, None), ylim=(-0.1, None))
    ax.set(xlabel="Fitted mean of a bin of counts", ylabel="Observed mean", title="Means")
    ax.legend(fontsize=8)


def _along(ax: Axes, one: Along) -> None:
    for values, envelope, hue, label in (
        (one.means, one.envelope, style.NEGATIVE, "all species' mean"),
        (one.sizes, one.size_envelope, style.POSITIVE, "each species' mean, in size"),
    ):
        band: dict[str, Any] = _ENVELOPE | {"color": hue}
        if one.labels:
            ax.bar(one.places, np.ptp(envelope, axis=0), 0.6, envelope[0], **band)
        else:
            ax.fill_between(one.places, *envelope, **band)
        ax.plot(
            one.places, values, "o" if one.labels else "o-", color=hue, markersize=3, label=label
        )
    if 0 < len(one.labels) <= 12:
        ax.set_xticks(
            one.places, style.literal(one.labels, 28), fontsize=8, rotation=25, ha="right"
        )
    if not one.labels and not one.is_date:
        ax.locator_params("x", nbins=4)
    if one.is_date:
        ax.xaxis_date()
        ax.tick_params(axis="x", labelrotation=25, labelsize=8)
    name = style.literal([one.name], 28)[0]
    ax.set(xlabel=name, ylabel="Mean residual of a bin", title=f"Along {name}")
    ax.use_sticky_edges = False
    ax.margins(y=0.3)
    ax.legend(fontsize=7, loc="upper left", ncols=2, columnspacing=0.8)


def _trend(ax: Axes, linear: Array, residuals: Array, dots: dict[str, Any]) -> None:
    ax.plot(linear, residuals, alpha=min(1.0, 0.08 + 400 / len(linear)), **dots)
    ax.axhline(0, color="black", linewidth=0.8)
    bins = np.array_split(np.argsort(linear), int(np.clip(len(linear) // 50, 1, 20)))
    means = np.array([(linear[cells].mean(), residuals[cells].mean()) for cells in bins])
    ax.plot(*means.T, color=style.POSITIVE, marker="o", markersize=3, label="mean of a bin")
    ax.legend(fontsize=8, loc="upper left")
    ax.set(xlabel="Linear predictor", ylabel="Quantile residual", title="Trend")


def _spread(ax: Axes, residuals: pd.DataFrame) -> None:
    """Show what a latent variance cannot absorb: the shape of each species' residuals."""
    skew, kurtosis, n = residuals.skew(), residuals.kurt(), residuals.count()
    ax.axhline(0, color="black", linewidth=0.8)
    ax.axvline(0, color="black", linewidth=0.8)
    unusual = n * (skew**2 / 6 + kurtosis**2 / 24)  # chi2(2) for normal residuals
    _name_outliers(ax, skew, kurtosis, unusual.where(unusual > _UNUSUAL_SHAPE))
    ax.set(xlabel="Skewness of residuals", ylabel="Excess kurtosis", title="Shape, by species")


def _zeros(ax: Axes, table: pd.DataFrame) -> None:
    ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
    badness = -table["pvalue"].where(table["pvalue"] < 0.05)
    _name_outliers(ax, table["expected"], table["observed"], badness)
    ax.set(xlabel="Expected zeros", ylabel="Observed zeros", title="Zeros, by species")


def _name_outliers(ax: Axes, x: pd.Series, y: pd.Series, badness: pd.Series) -> None:
    """Draw a point for each species, and name the worst of those whose badness is not NaN."""
    worst = badness.dropna().nlargest(len(_MARKERS)).index
    ax.scatter(x.drop(worst), y.drop(worst), 14, style.NEGATIVE)
    points = [
        ax.scatter(x.loc[name], y.loc[name], 30, style.POSITIVE, marker=marker)
        for name, marker in zip(worst, _MARKERS, strict=False)
    ]
    if points:
        ax.legend(points, style.literal(worst), fontsize=8, title="worst fitted", title_fontsize=8)
    ax.margins(0.12)


def plot_convergence(history: pd.DataFrame, tol: float, objective: str, distance: str) -> Figure:
    """Draw a fit's history. ``objective`` and ``distance`` label those columns."""
    has_ess = history["ess_median"].notna().any()
    n_panels = 3 if has_ess else 2
    figure, axes = style.subplots(1, n_panels, (3.7 * n_panels, 3.3), sharex=True)
    line: dict[str, Any] = {"color": style.NEGATIVE, "marker": "." if len(history) < 60 else ""}
    if history["objective"].count() == 1:  # a line needs two points
        line["marker"] = "o"
    axes[0].plot(history["objective"], **line)
    axes[0].set_ylabel(objective)
    axes[1].plot(history["distance"].where(history["distance"] > 0), **line)
    axes[1].axhline(tol, color="black", linestyle="--", linewidth=0.8, label="tolerance")
    axes[1].set(yscale="log", ylabel=distance)
    axes[1].legend(fontsize=8)
    if has_ess:
        bands = ("min", "max", 0.15, "range"), ("q25", "q75", 0.4, "middle half")
        for low, high, shade, label in bands:
            bounds = history.index, history[f"ess_{low}"], history[f"ess_{high}"]
            axes[2].fill_between(
                *bounds, color=style.NEGATIVE, alpha=shade, linewidth=0, label=label
            )
        axes[2].plot(history["ess_median"], label="median", **line)
        axes[2].set(ylim=(0, 1.02), ylabel="Effective share of particles (ESS)")
        axes[2].legend(fontsize=8, loc="lower right")
    for ax in axes:
        ax.set_xlabel("Iteration")
        ax.locator_params(axis="x", integer=True)
    return figure
