"""Feed the figure of power."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pln_cl._plots import power as plots
from pln_cl._plots.style import level
from pln_cl._records import Fit
from pln_cl._results.planning import power

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_power(fit: Fit, table: Any, ax: Axes | None) -> Figure:
    means = power.by_abundance(fit, table)
    settings = means.attrs
    change = power.change_in_words(settings["fold_change"])
    title = f"Power for a {change}, at {level(settings['alpha'], settings['adjust'])}"
    units = power.units_in_words(settings["unit"])
    return plots.plot_power(means, power.ENOUGH, title, f"{units} in each group", ax)
