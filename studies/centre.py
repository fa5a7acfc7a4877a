"""How much each constant behind compositional=True's shift matters: one is changed at a time."""

import warnings

import common
import discoveries
import pandas as pd
import peers
from joblib import Parallel, delayed

from pln_cl._inference.composition import centre, majority

DEFAULT, MOST_VOTERS = majority.PRIOR, centre.MOST_VOTERS
CHANGES = {
    "none": {},
    "odds 1 : 1 : 1": {"odds": (1, 1, 1)},
    "odds 9 : 1 : 1": {"odds": (9, 1, 1)},
    "width 0.5": {"width": 0.5},
    "width 2": {"width": 2},
    "at most a fifth changed": {"most_changed": 0.2},
    "at most half changed": {"most_changed": 0.5},
    "changes of -2, 0 or 2": {"amounts": (-2, 0, 2)},
    "scatter 1.1 only": {"scatters": (1.1,)},
    "spreads halved": {"spreads": (0, 0.15, 0.3, 0.6, 1.2)},
    "spreads doubled": {"spreads": (0, 0.6, 1.2, 2.4, 4.8)},
    "a and t half as wide": {"lean": 0.25},
    "a and t twice as wide": {"lean": 1},
    "no r": {"tilt": 0},
    "no outliers": {"outliers": (0, 0)},
    "outliers' sd 10": {"far": 10},
    "100 voters": {"voters": 100},
}


def measured(change, options):
    warnings.simplefilter("ignore")
    change = dict(change)
    centre.MOST_VOTERS = change.pop("voters", MOST_VOTERS)
    majority.PRIOR = DEFAULT._replace(**change)
    options.jobs, ours = 1, {"switch": peers.ours}  # other processes would have the defaults
    kept = discoveries.directions()
    kept = kept["kept"] / (kept["total reads: up"] + kept["down"])
    loads = discoveries.against_loads(ours).sum()
    replicating = discoveries.replicating(options, options.tables // 2, ours)["replicate"]
    how = discoveries.THINNINGS["60% of the commoner half"]
    settings = {n_taxa: {"n_taxa": n_taxa} | how for n_taxa in (200, 20)}
    thinned = discoveries.implants(options, options.tables, ours, settings).droplevel("method")
    return {
        "least kept, %": 100 * kept.min(),
        "true with loads": loads["true"],
        "replicate": replicating.sum(),
        "200 taxa: false alarms": thinned.loc[200, "unchanged rejected"],
        "found": thinned.loc[200, "changed discovered"],
        "20 taxa: false alarms": thinned.loc[20, "unchanged rejected"],
    }


if __name__ == "__main__":
    options = common.arguments(__doc__, 10)
    rows = Parallel(options.jobs)(delayed(measured)(change, options) for change in CHANGES.values())
    common.report("centre", pd.DataFrame(rows, list(CHANGES), dtype=float).rename_axis("change"))
