"""Maps of the significant coefficients and correlations, and forest plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pln_cl._inputs.constraints import places_of
from pln_cl._messages import check_choice
from pln_cl._plots import style
from pln_cl._results.hypotheses import species_places
from pln_cl._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from pln_cl._results.results import PLNResults

# What a forest plot writes for a separated coefficient, and where across the panel.
_NO_ESTIMATE = {
    "-inf": ("← −∞", 0.02, "left"),
    "inf": ("+∞ →", 0.98, "right"),
    "nan": ("no estimate", 0.02, "left"),
}


def plot_coef(
    results: PLNResults,
    alpha: float,
    adjust: str | None,
    kind: str,
    terms: Any,
    species: Any,
    ax: Axes | None,
) -> Figure:
    check_choice("kind", kind, ("map", "forest"))
    model, columns = results.model, _columns(results, terms)
    chosen = species_places(results, species)
    varies = np.ptp(model.exog, axis=0) > 0
    table = results.coef_table(alpha, adjust, intercept=not varies[columns].all())
    names = results.coef.index[columns]
    table = table.reindex(pd.MultiIndex.from_product([model.species[chosen], names]))
    grid = {name: values.to_numpy().reshape(len(chosen), -1) for name, values in table.items()}
    grid["significant"] = grid["pvalue_adj"] < alpha
    if kind == "forest":
        return _forest(grid, model.species[chosen], names, alpha, _level(alpha, adjust), ax)

    # One colour scale serves all columns, so continuous covariates are put in the same units.
    continuous = np.array([len(np.unique(model.exog[:, j])) > 2 for j in columns])
    effect = grid["coef"] * np.where(continuous, model.exog[:, columns].std(axis=0, ddof=1), 1)
    height = 1.4 + 0.06 * max(map(len, names)) + len(chosen) * style.row_inches(len(chosen))
    width = 2.4 + 0.07 * max(len(str(name)) for name in model.species) + 0.55 * len(columns)
    figure, ax = style.one_panel(ax, (max(width, 4.2), height))
    shown = np.abs(effect[grid["significant"]])
    reach = float(np.quantile(shown, 0.95)) if len(shown) else 1.0
    label = "Effect on log abundance" + (
        "\n(per SD of a continuous covariate)" if continuous.any() else ""
    )
    _map(ax, effect, grid["significant"], model.species[chosen], names, reach, label)
    ax.set_title(f"Coefficients with {_level(alpha, adjust)}" + _grey_note(effect), fontsize=10)
    return figure


def plot_corr(
    results: PLNResults, alpha: float, adjust: str | None, species: Any, ax: Axes | None
) -> Figure:
    table, p = results.corr_table(alpha, adjust), len(results.model.species)
    corr, significant = np.eye(p), np.zeros((p, p), dtype=bool)
    a, b = np.triu_indices(p, 1)
    corr[a, b] = corr[b, a] = table["coef"]
    significant[a, b] = significant[b, a] = table["pvalue_adj"] < alpha
    chosen = species_places(results, species)
    names, part = results.model.species[chosen], np.ix_(chosen, chosen)
    side = (
        1.3
        + 0.07 * max(len(str(name)) for name in names)
        + len(names) * style.row_inches(len(names))
    )
    figure, ax = style.one_panel(ax, (max(side, 3.4) + 0.9, max(side, 3.4)))
    _map(ax, corr[part], significant[part], names, names, 1.0, "Latent correlation")
    ax.plot([-0.5, len(names) - 0.5], [-0.5, len(names) - 0.5], color=style.MUTED, linewidth=0.6)
    ax.set_title(f"Correlations with {_level(alpha, adjust)}" + _grey_note(corr[part]), fontsize=10)
    return figure


def _columns(results: PLNResults, terms: Any) -> list[int]:
    model = results.model
    if terms is None:
        return np.flatnonzero(np.ptp(model.exog, axis=0) > 0).tolist() or [0]
    known = {name: [j] for j, name in enumerate(results.coef.index)}
    known |= {term.name: term.columns for term in model._terms}
    groups = list(known.values())
    return [j for place in places_of(terms, pd.Index(known), "term") for j in groups[place]]


def _level(alpha: float, adjust: str | None) -> str:
    return f"p < {alpha:g} ({adjust or 'unadjusted'})"


def _grey_note(values: Array) -> str:
    return "" if np.isfinite(values).all() else "\ngrey: no finite estimate"


def _map(
    ax: Axes,
    values: Array,
    significant: Array,
    rows: pd.Index,
    columns: pd.Index,
    reach: float,
    label: str,
) -> None:
    """Colour the significant cells, and repeat their signs for readers in black and white."""
    image = ax.imshow(
        np.where(significant, values, np.nan),
        style.DIVERGING,
        vmin=-reach,
        vmax=reach,
        aspect="auto",
        interpolation="nearest",
    )
    if not np.isfinite(values).all():
        grey = np.where(np.isfinite(values), np.nan, 0.3)
        ax.imshow(grey, "Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    size = style.label_size(ax, len(rows))
    for sign, marker in ((1, "+"), (-1, "_")):
        i, j = np.nonzero((significant | np.isinf(values)) & (np.sign(values) == sign))
        dark = significant[i, j] & (np.abs(values[i, j]) > 0.6 * reach)
        colours = np.where(dark, "white", "black").tolist()
        ax.scatter(j, i, s=(0.65 * size) ** 2, c=colours, marker=marker, linewidths=size / 11)
    ax.set_yticks(range(len(rows)), style.literal(rows), fontsize=size)
    tilt: dict[str, Any] = (
        {"rotation": 90}
        if len(columns) > 12
        else {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    )
    ax.set_xticks(
        range(len(columns)),
        style.literal(columns),
        fontsize=style.label_size(ax, len(columns), False),
        **tilt,
    )
    ax.set_xticks(np.arange(len(columns) + 1) - 0.5, minor=True)
    ax.set_yticks(np.arange(len(rows) + 1) - 0.5, minor=True)
    ax.grid(which="minor", color="0.88", linewidth=0.4)
    ax.tick_params(which="both", length=0)
    clipped = (np.abs(values[significant]) > reach).any()
    shrink = min(1.0, 3.5 * ax.figure.dpi / ax.get_window_extent().height)
    ax.figure.colorbar(
        image,
        ax=ax,
        label=label,
        shrink=shrink,
        anchor=(0, 1),
        extend="both" if clipped else "neither",
    )


def _forest(
    grid: dict[str, Array],
    species: pd.Index,
    names: pd.Index,
    alpha: float,
    level: str,
    ax: Axes | None,
) -> Figure:
    size = 1.6 + 2.4 * len(names), 1.3 + len(species) * style.row_inches(len(species))
    if len(names) == 1:
        figure, ax = style.one_panel(ax, size)
        axes = [ax]
    elif ax is None:
        figure, axes = style.subplots(1, len(names), size, sharey=True)
    else:
        raise ValueError(
            f"A forest plot has a panel for each of {list(names)}. With ax, name one in terms."
        )
    rows = np.arange(len(species))
    for j, panel in enumerate(axes):
        coef, lower, upper, significant = (
            grid[name][:, j] for name in ("coef", "lower", "upper", "significant")
        )
        colours = np.where(
            significant, np.where(coef > 0, style.POSITIVE, style.NEGATIVE), style.MUTED
        )
        known = np.isfinite(coef)
        panel.axvline(0, color="black", linewidth=0.6)
        panel.hlines(
            rows[known], lower[known], upper[known], colours[known].tolist(), linewidth=1.2
        )
        faces = np.where(significant, colours, "white")[known].tolist()
        panel.scatter(
            coef[known], rows[known], 16, faces, edgecolors=colours[known].tolist(), zorder=3
        )
        font = style.label_size(panel, len(species))
        for row in rows[~known]:
            text, place, side = _NO_ESTIMATE[str(coef[row])]
            across = panel.get_yaxis_transform()
            panel.text(place, row, text, transform=across, ha=side, va="center", size=min(font, 7))
        # A rare species' long interval runs off the panel, and leaves the rest legible.
        if known.any():
            span = 4 * np.median((upper - lower)[known])
            low, high = min(coef[known].min(), 0), max(coef[known].max(), 0)
            left, right = panel.get_xlim()
            panel.set_xlim(max(left, low - span), min(right, high + span))
        panel.set_yticks(rows, style.literal(species), fontsize=font)
        panel.set_ylim(len(species) - 0.4, -0.6)
        panel.set_title(style.literal(names)[j], fontsize=10)
        panel.grid(axis="y", color="0.93", linewidth=0.5)
        panel.set_axisbelow(True)
    caption = f"Coefficient and {100 * (1 - alpha):g}% interval\nfilled: {level}"
    if len(axes) == 1:
        axes[0].set_xlabel(caption, fontsize=9)
    else:
        figure.supxlabel(caption.replace("\n", "; "), fontsize=9)
    return figure
