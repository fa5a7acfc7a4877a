"""What each tuned constant of the tests and the network buys: the same tables, with one changed."""

from unittest.mock import patch

import common
import numpy as np
import pairs
import pandas as pd

from pln_cl import PLN
from pln_cl._inference.community import finite_effects
from pln_cl._inference.joint import permutation, wald
from pln_cl._inference.pairs import graph
from pln_cl._inference.species import design_effect, shrinkage, species_ratio


def varied(module, measure, **changes):
    """Return the measure's figures as the module is, and with each change in turn."""
    rows = {"as it is": measure()}
    for name, values in changes.items():
        for value in values:
            with patch.object(module, name, value):
                shown = "off" if callable(value) else np.unique(value).tolist()
                rows[f"{name}: {shown}"] = measure()
    return pd.DataFrame(rows).T


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def alone(counts, exog, groups=None, **options):
    return PLN(counts[:, counts.any(axis=0)], exog, groups=groups, block_size=1).fit(**options)


def rejected(fit):
    return 100 * (fit.species_tests("x1")["pvalue"] < 0.05).mean()


def network(rng):
    """Chains, hubs or random graphs of 30 species, at 100 and 300 sites."""
    kind, fits = rng.choice(["chain", "hub", "random"]), {}
    for n in (100, 300):
        true, corr = pairs.graph(rng, kind)
        fits[n] = true, alone(*pairs.simulated(rng, corr, n, (-1.5, 3)))

    def measure():
        figures = {}
        for n, (true, fit) in fits.items():
            found = fit.network().partial_corr.to_numpy()[np.triu_indices(30, 1)] != 0
            figures[f"false, {n}"] = 100 * (found & ~true).sum() / max(found.sum(), 1)
            figures[f"found, {n}"] = 100 * found[true].mean()
        return figures

    return varied(
        graph,
        measure,
        _IN_REGRESSION=[0, 2],
        _IN_LASSO=[0, 1],
        _CHANCE_EDGES=[0.05],
        _N_ROUNDS=[1],
    )


def spread(rng):
    """Robust tests: of sparse species with unequal spreads, and of rare ones with an effect."""
    x, few = np.repeat([1.0, 0], [20, 40])[:, None], np.repeat([1.0, 0], [6, 24])[:, None]
    wider = rng.poisson(np.exp(rng.normal(rng.uniform(-2, 1, 300), np.where(x, 1.5, 0.7))))
    rare = rng.poisson(np.exp(rng.normal(3 * few - 3, 1, (30, 300))))

    def measure():
        tables = {"level": (wider, with_intercept(x)), "power": (rare, with_intercept(few))}
        return {k: rejected(alone(*table, cov_type="robust")) for k, table in tables.items()}

    return varied(design_effect, measure, _PLAUSIBLE_CHANGE=[0.001, 0.3, 1.2, 1000])


def separated(rng):
    """Eight groups of six sites, and species that each live in one group, whatever the term."""
    groups = np.repeat(np.arange(8), 6)
    counts = rng.poisson(3, (48, 8)) * np.eye(8)[groups]
    x = rng.normal(size=8)[groups]
    terms = {
        "between": x,
        "but for one site": x + (np.arange(48) == 20),
        "but for noise": x + rng.normal(0, 0.1, 48),
    }

    def measure():
        return {k: rejected(alone(counts, with_intercept(x), groups)) for k, x in terms.items()}

    return varied(
        species_ratio,
        measure,
        _explained_between_groups=[lambda fits: np.ones(len(fits.df))],
        _MOSTLY_BETWEEN=[0.999],
    )


def bounded(rng):
    """Ten groups of four sites that do not differ, and a term between them without any effect."""
    groups = np.repeat(np.arange(10), 4)
    counts = {
        name: rng.poisson(np.exp(rng.normal(level, 0.7, (40, 100))))
        for name, level in (("abundant", 5), ("sparse", -1))
    }

    def measure():
        exog = with_intercept(groups % 2)
        return {name: rejected(alone(y, exog, groups)) for name, y in counts.items()}

    return varied(species_ratio, measure, _LEAST_UNBOUNDED=[1, 0.001])


def shrunk(rng):
    """Ten sites against ten, where 30% of sparse species have an effect: the estimates' error."""
    x, fits = np.repeat([0.0, 1], 10), {}
    for p in (10, 200):
        effects = rng.normal(0, 2, p) * (rng.random(p) < 0.3)
        counts = rng.poisson(np.exp(rng.normal(rng.uniform(-2, 1, p) + np.outer(x, effects))))
        table = alone(counts, with_intercept(x)).species_tests("x1")
        fits[p] = effects[counts.any(axis=0)], table[["coef", "lower", "upper", "pvalue"]]

    def measure():
        return {
            f"squared error, {p}": np.nanmean((shrinkage.shrunk(*table.to_numpy().T) - true) ** 2)
            for p, (true, table) in fits.items()
        }

    return varied(shrinkage, measure, _WIDEST_UNSEEN=[64], _IMAGINED=[np.full(8, 0.001)])


def finite(rng):
    """Sparse species that an effect of -3 leaves absent from 15 of 30 sites: the term's share."""
    x = np.repeat([0.0, 1], 15)
    counts = rng.poisson(np.exp(rng.normal(-3 * x[:, None], 1, (30, 100))))
    counts = counts[:, ~counts[x == 1].any(axis=0)]

    def measure():
        return {"share": 100 * alone(counts, with_intercept(x)).variance_partition()["x1"].mean()}

    return varied(finite_effects, measure, _SPREAD=[0.5, 100])


def permuted(rng):
    """Eight groups of five sites, an effect between them, and four covariates within them."""
    groups = np.repeat(np.arange(8), 5)
    exog = with_intercept(groups % 2, rng.normal(size=(40, 4)))
    logs = rng.normal(2, 0.5, (8, 10))[groups] + rng.normal(0, 0.5, (40, 10))
    fit = alone(rng.poisson(np.exp(logs + np.outer(groups % 2, rng.normal(size=10)))), exog, groups)

    def measure():
        return {"power": 100 * (fit.permutation_test("x1", 199).pvalue <= 0.05)}

    return varied(permutation, measure, _MOSTLY_BETWEEN=[1e-9])


def constraints(rng):
    """The sandwich's joint test of a term without any effect, for 15 species at 60 sites."""
    truth = common.Truth.draw(rng, 60, 15)
    fit = alone(truth.counts(rng), with_intercept(rng.normal(size=60)), cov_type="sandwich")

    def measure():
        return {"level": 100 * (fit.wald_test_terms().table.loc["x1", "pvalue"] < 0.05)}

    return varied(wald, measure, _SITES_PER_CONSTRAINT=[1])


# With the number of tables for each.
PARTS = {
    part.__name__: (part, n_tables)
    for part, n_tables in [
        (network, 20),
        (spread, 10),
        (separated, 20),
        (bounded, 20),
        (shrunk, 50),
        (finite, 10),
        (permuted, 50),
        (constraints, 200),
    ]
}

if __name__ == "__main__":
    options = common.arguments(__doc__, 0, list(PARTS))
    for name in options.only:
        tables = common.replicate(*PARTS[name], options.jobs, name)
        common.report(f"constants_{name}", (sum(tables) / len(tables)).rename_axis("change"), 2)
