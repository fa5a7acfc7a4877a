"""Level, power and the warning with random terms, on real nested, repeated and spatial designs.

A made-up treatment goes to half of the subjects at random, so nothing depends on it. The tables are
in the folder that PLN_CL_DATA names.
"""

import os
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import common
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pln_cl
from pln_cl._estimation.mixed import fields

MOST_SPECIES = 48  # drawn anew for each run


class Design(NamedTuple):
    table: str
    unit: str | None  # what gets the treatment; None for a spatial field
    fixed: str
    term: str
    random: str
    too_simple: str


def over_time(table, time):
    random = f"(1 + {time} | subject)"
    return Design(table, "subject", f"made_up * {time}", f"made_up:{time}", random, "(1 | subject)")


LONGITUDINAL = {
    "pregnancy": over_time("pregnancy_romero", "time"),
    "diabimmune": over_time("diabimmune", "age"),
    "diet": over_time("diet_david", "day"),
    "infants": over_time("infant_diet_he", "month"),
    "Portal": Design(
        "portal_plants",
        "plot",
        "C(year) + made_up + made_up:year",
        "made_up:year",
        "(1 + year | plot) + (1 | plot:year) + (1 | quadrat)",
        "(1 | plot)",
    ),
}
DESIGNS = LONGITUDINAL | {
    "Portal, years as levels": Design(
        "portal_plants",
        "plot",
        "made_up * C(year)",
        "made_up:C(year)",
        "(1 | plot/quadrat) + (1 | plot:year)",
        "(1 | plot)",
    ),
    "infants, months as levels": Design(
        "infant_diet_he",
        "subject",
        "made_up * C(month)",
        "made_up:C(month)",
        "(1 + month | subject)",
        "(1 | subject)",
    ),
    "twins": Design(
        "twins_turnbaugh", "family", "made_up", "made_up", "(1 | family/subject)", "(1 | subject)"
    ),
    "Barents": Design("barents", None, "made_up", "made_up", "spatial(x, y)", ""),
}


def table(name):
    folder = Path(os.environ["PLN_CL_DATA"])
    if name == "barents":
        data = pd.read_csv(folder / "barents.csv")
        east = data["Longitude"] * np.cos(np.radians(data["Latitude"].mean()))
        return pd.DataFrame({"x": 111 * east, "y": 111 * data["Latitude"]}), data.loc[:, "Re_hi":]
    data = pd.read_csv(folder / f"{name}.csv.gz").dropna()
    split = data.columns.get_loc("reads") + 1
    samples, counts = data.iloc[:, :split], data.iloc[:, split:]
    return samples.drop(columns=["reads"] * (name == "portal_plants")), counts


def draw(rng, design, hard):
    """Return the covariates and counts. ``hard`` adds a nuisance covariate and missing counts."""
    samples, counts = table(design.table)
    counts = counts.iloc[:, np.sort(rng.permutation(counts.shape[1])[:MOST_SPECIES])]
    if design.unit is None:
        distances = cdist(samples, samples)
        made_up = common.gaussian(
            rng, np.zeros(len(samples)), np.exp(-5 * distances / distances.max())
        )
    else:
        codes = pd.factorize(samples[design.unit])[0]
        made_up = rng.permutation(codes.max() + 1)[codes] % 2
    samples = samples.assign(made_up=made_up, nuisance=rng.normal(size=len(samples)))
    if hard:
        counts = counts.mask(rng.random(counts.shape) < 0.05)
    return samples, counts.loc[:, counts.sum() > 0]


def term_tests(samples, counts, design, random, hard=False, **options):
    """Return the tests of the term, and whether the random terms were called too simple."""
    right = " + ".join(filter(None, [design.fixed, "nuisance" * hard, random]))
    data, exposure = samples.to_dict("series") | {"counts": counts}, samples.get("reads")
    results = pln_cl.PLN.from_formula(
        f"counts ~ {right}", data, exposure=exposure, block_size=1
    ).fit(**options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = results.species_tests(design.term)
    return found, any("too simple" in str(warning.message) for warning in caught)


def rejections(found):
    return {
        "species rejected": (found["pvalue"].dropna() < 0.05).mean(),
        "any discovery": (found["pvalue_adj"] < 0.05).any(),
    }


def one_null(rng, design, hard):
    samples, counts = draw(rng, design, hard)
    found, warned = term_tests(samples, counts, design, design.random, hard)
    row = rejections(found) | {
        "warned": warned,
        "failed": found["note"].str.contains("not converged|no interval").mean(),
    }
    if not hard:
        found, warned = term_tests(samples, counts, design, design.too_simple)
        row |= {
            "too simple: rejected": (found["pvalue"] < 0.05).mean(),
            "too simple: warned": warned,
        }
    return row


def means(function, options, designs, **setting):
    settings = {name: {"design": design} | setting for name, design in designs.items()}
    return common.mean_percentages(function, options.tables, options, settings).rename_axis("table")


def levels(options):
    common.report("designs_levels", means(one_null, options, DESIGNS, hard=False))


def hard_levels(options):
    common.report("designs_hard_levels", means(one_null, options, DESIGNS, hard=True))


def one_clustered(rng, design):
    found, _ = term_tests(
        *draw(rng, design, False), design, "", cov_type="cluster", groups=design.unit
    )
    return rejections(found)


def clustered(options):
    """Try cluster errors on the one design in which the random terms reject too often."""
    name = "infants, months as levels"
    common.report("designs_clustered", means(one_clustered, options, {name: DESIGNS[name]}))


def one_power(rng, design):
    """Thin the treated subjects' counts more and more over time, to a fifth at the end."""
    samples, counts = draw(rng, design, False)
    time = samples[design.term.split(":")[1]]
    kept = 0.2 ** (samples["made_up"] * (time - time.min()) / np.ptp(time)).to_numpy()
    thinned = counts * 0 + rng.binomial(counts, kept[:, None])
    thinned, row = thinned.loc[:, thinned.any()], {}
    clusters = {"cov_type": "cluster", "groups": design.unit}
    for label, random, more in (("random terms", design.random, {}), ("cluster", "", clusters)):
        for what, values in (("power", thinned), ("level", counts)):
            row[label, what] = term_tests(samples, values, design, random, **more)[0]["pvalue"]
    return row


def power(options):
    rows = {}
    for name, design in LONGITUDINAL.items():
        runs = common.replicate(one_power, options.tables, options.jobs, name, design=design)
        for label in ("random terms", "cluster"):
            null, changed = (pd.concat(run[label, x] for run in runs) for x in ("level", "power"))
            rows[name, label] = {
                "level": (null < 0.05).mean(),
                "power": (changed < 0.05).mean(),
                "power at a true 5%": (changed < null.quantile(0.05)).mean(),
            }
    common.report("designs_power", 100 * pd.DataFrame(rows).T.rename_axis(["table", "by"]))


def one_right_model(rng, design):
    """Simulate from a fit with one intercept for each unit, which is then the right model."""
    samples, counts = draw(rng, design, False)
    data = samples.to_dict("series") | {"counts": counts.iloc[:, :16]}
    formula = f"counts ~ {design.fixed} + {design.too_simple}"
    results = pln_cl.PLN.from_formula(formula, data, exposure=samples.get("reads")).fit()
    simulated = results.simulate(rng).clip(upper=10**9)
    simulated = simulated.mask(rng.random(simulated.shape) < 0.05)
    _, warned = term_tests(
        samples, simulated.loc[:, simulated.sum() > 0], design, design.too_simple, True
    )
    return {"warned": warned}


def right_model(options):
    common.report("designs_right_model", means(one_right_model, options, LONGITUDINAL))


def one_field(rng, design):
    """Test with the exact field, and with the nearest neighbours that serve for many places."""
    drawn, found = draw(rng, design, False), {}
    for name, most in (("exact", fields.MOST_EXACT), ("neighbours", 0)):
        with mock.patch.object(fields, "MOST_EXACT", most):
            found[name] = term_tests(*drawn, design, design.random)[0]
    row = {f"{name}: {k}": x for name in found for k, x in rejections(found[name]).items()}
    exact, near = (x["pvalue"] for x in found.values())
    return row | {"largest gap in a p-value": (exact - near).abs().max()}


def one_map(rng, n_places=1000):
    """Simulate an exact field at many places, with a covariate that is as smooth."""
    samples = pd.DataFrame(rng.random((n_places, 2)), columns=["x", "y"])
    root = np.linalg.cholesky(np.exp(-cdist(samples, samples) / 0.15))
    smooth, own = root @ rng.normal(size=(n_places, 17)), rng.normal(0, 0.6, (n_places, 16))
    counts = pd.DataFrame(rng.poisson(np.exp(rng.uniform(-1, 3, 16) + 0.7 * smooth[:, 1:] + own)))
    samples, design = samples.assign(made_up=smooth[:, 0]), DESIGNS["Barents"]
    return rejections(term_tests(samples, counts, design, design.random)[0])


def neighbours(options):
    common.report("designs_neighbours", means(one_field, options, {"Barents": DESIGNS["Barents"]}))


def many_places(options):
    found = common.mean_percentages(one_map, options.tables, options, {"1,000 places": {}})
    common.report("designs_many_places", found)


PARTS = {
    part.__name__: part
    for part in (levels, hard_levels, clustered, power, right_model, neighbours, many_places)
}

if __name__ == "__main__":
    options = common.arguments(__doc__, 100, list(PARTS))
    for name in options.only:
        PARTS[name](options)
