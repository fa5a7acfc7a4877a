"""Level, power and discoveries that replicate, on published studies and beside the usual tests.

The folder of tables is in PLN_CL_DATA; docs/evidence/discoveries.md names their sources. Each file
has the covariates, then `reads`, then the counts. The peers are slow, so they see only the first
four draws from each table, and every comparison with them is on those.
"""

import warnings

import common
import numpy as np
import pandas as pd
import peers
from common import two_groups

import pln_cl

STUDIES = """arctic_soil autism_kang cd_gevers_ileum cd_jacobs cd_morgan cd_vandeputte
country_yatsunenko crc_baxter crc_wang crc_zeller gastrectomy hmp_gingiva_cheek ibd load_vieira
smokers soil t2d_karlsson t2d_qin wirbel_crc_fr""".split()  # noqa: SIM905
N_WITH_PEERS, N_SITES, MOST_TAXA = 4, 60, 400
# Each comparison points towards health or age.
BIOLOGY = {
    "cd_jacobs": ("I(1 * (group == 'Normal'))", ""),
    "cd_vandeputte": ("I(1 * (group == 'control'))", ""),
    "ibd": ("I(1 * (group == 'control'))", ""),
    "diabimmune": ("log(age)", "+ (1 | subject)"),
    "infant_diet_he": ("month", "+ (1 | subject)"),
}
THINNINGS = {
    "30% of all": {"share": 0.3, "among": 1},
    "60% of the commoner half": {"share": 0.3},
    "the three most abundant": {"share": None, "fold": 10},
}


def against_loads(methods):
    """The truth is the fit with reads / load as the exposure: its sign, at p < 0.05."""
    rows = {}
    for name in ("cd_vandeputte", "load_vieira"):
        (counts, x), load = two_groups(name), common.study(name)[0]["load"].to_numpy()
        truth = peers.fit(counts, x, exposure=counts.sum(axis=1) / load).species_tests()
        signs = (np.sign(truth["coef"]) * (truth["pvalue"] < 0.05)).to_numpy()
        for method, effects, _, found in peers.run(methods, counts, x):
            agree = np.sign(effects) * found * signs
            rows[name, method] = {
                "discoveries": found.sum(),
                "true": (agree > 0).sum(),
                "wrong sign": (agree < 0).sum(),
            }
    return pd.DataFrame(rows).T.rename_axis(["study", "method"])


def loads(options):
    common.report("discoveries_loads", against_loads(peers.ALL))


def directions():
    rows = {}
    for name, (term, more) in BIOLOGY.items():
        samples, counts = common.study(name)
        data = samples.to_dict("series") | {"counts": counts}
        model = pln_cl.PLN.from_formula(f"counts ~ {term} {more}", data, compositional=True)
        tests = model.fit().species_tests()
        ours, shares = (
            np.sign(tests[f"coef{x}"]) * (tests[f"pvalue_adj{x}"] < 0.05) for x in ("", "_share")
        )
        rows[name] = {
            "total reads: up": (shares > 0).sum(),
            "down": (shares < 0).sum(),
            "the switch: up": (ours > 0).sum(),
            "down ": (ours < 0).sum(),
            "kept": (ours * shares > 0).sum(),
        }
    return pd.DataFrame(rows).T.rename_axis("study")


def biology(options):
    common.report("discoveries_biology", directions())


def some_of_each_group(rng, name, size):
    """Return up to 400 taxa, the groups, and the samples to use: at most half of each group."""
    counts, x = two_groups(name)
    sides = (np.flatnonzero(x == side) for side in (0, 1))
    drawn = [rng.choice(side, min(size, len(side) // 2), replace=False) for side in sides]
    used = np.isin(np.arange(len(x)), np.concatenate(drawn))
    taxa = np.flatnonzero(counts[used].any(axis=0) & counts[~used].any(axis=0))
    counts = counts[:, rng.permutation(taxa)[:MOST_TAXA]]
    kept = counts.any(axis=1)
    return counts[kept], x[kept], used[kept]


def one_replication(rng, name, size, methods):
    """A discovery replicates if the other samples show its sign, with a Wilcoxon p below 0.05."""
    counts, x, used = some_of_each_group(rng, name, size)
    signs, pvalues = peers.wilcoxon(counts[~used], x[~used])
    rows = {}
    for method, effects, _, found in peers.run(methods, counts[used], x[used]):
        agree = effects * signs * found * (pvalues < 0.05)
        rows[method] = {"replicate": (agree > 0).sum(), "opposite": (agree < 0).sum()}
    for method, _, _, found in peers.run(methods, counts[used], rng.permutation(x[used])):
        rows[method]["shuffles with any"] = found.any()
    return pd.DataFrame(rows).T.astype(float)


def replicating(options, n_tables, methods):
    rows = {}
    for size in (10, 25):
        tables = runs(one_replication, n_tables, options, STUDIES, size=size, methods=methods)
        rows[size] = tables.groupby(level=0, sort=False).sum() / n_tables
        rows[size]["shuffles with any"] *= 100 / len(STUDIES)
    return pd.concat(rows, names=["a group", "method"])


def replication(options):
    quick = peers.OURS | {"Wilcoxon": peers.wilcoxon}
    common.report("discoveries_replication", replicating(options, options.tables, quick))


def replication_beside_peers(options):
    common.report("discoveries_replication_peers", replicating(options, N_WITH_PEERS, peers.ALL))


def one_shuffle(rng, name, size):
    counts, _ = two_groups(name)
    counts = counts[rng.permutation(len(counts))[: 2 * size]]
    counts = counts[:, rng.permutation(np.flatnonzero(counts.any(axis=0)))[:MOST_TAXA]]
    counts = counts[counts.any(axis=1)]
    results = peers.fit(counts, np.arange(len(counts)) % 2, compositional=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tests = results.species_tests()
    row = {
        "at 0.05": (tests["pvalue"] < 0.05).mean(),
        "at 0.001": (tests["pvalue"] < 0.001).mean(),
        "any discovery": (tests["pvalue_adj"] < 0.05).any(),
        "permutation_test": results.permutation_test("x", 199, seed=rng).pvalue <= 0.05,
        "warned": bool(caught),
    }
    return pd.DataFrame(row, [str(size)]).astype(float)


def shuffled(options):
    rows = [runs(one_shuffle, options.tables, options, STUDIES, size=size) for size in (10, 25)]
    common.report("discoveries_shuffled", percentages(pd.concat(rows), "a group"), 2)


def implant(rng, name, n_taxa, share, fold=5, among=0.5):
    """Draw samples and taxa, split the samples, and thin some of the commoner taxa in one group."""
    counts, _ = two_groups(name)
    counts = counts[rng.permutation(len(counts))[:N_SITES]]
    common_enough = (counts > 0).mean(axis=0) >= (0.1 if n_taxa > 50 else 0.3)
    counts = counts[:, rng.permutation(np.flatnonzero(common_enough))[:n_taxa]]
    commoner = np.argsort(-(counts > 0).sum(axis=0), kind="stable")[: int(counts.shape[1] * among)]
    taxa, x = np.arange(counts.shape[1]), np.arange(len(counts)) % 2
    if share is None:
        changed = np.isin(taxa, np.argsort(-counts.sum(axis=0))[:3])
    else:
        changed = np.isin(taxa, rng.permutation(commoner)[: round(share * len(taxa))])
    return rng.binomial(counts, np.where(np.outer(x, changed), 1 / fold, 1)), x, changed


def one_implant(rng, name, n_taxa, share, methods, depth=1, **how):
    counts, x, changed = implant(rng, name, n_taxa, share, **how)
    counts = rng.binomial(counts, np.where(x, depth, 1)[:, None])
    sites, taxa = counts.any(axis=1), counts.any(axis=0)
    changed = changed[taxa]
    rows = {
        method: {
            "unchanged rejected": (pvalues[~changed] < 0.05).mean(),
            "false share": (found & ~changed).sum() / max(found.sum(), 1),
            "changed discovered": found[changed].mean() if changed.any() else np.nan,
        }
        for method, _, pvalues, found in peers.run(methods, counts[np.ix_(sites, taxa)], x[sites])
    }
    return pd.DataFrame(rows).T


def implants(options, n_tables, methods, settings):
    large = [name for name in STUDIES if two_groups(name)[0].shape[1] > 190]
    rows = {
        label: percentages(runs(one_implant, n_tables, options, large, methods=methods, **setting))
        for label, setting in settings.items()
    }
    return pd.concat(rows, names=["setting", "method"])


def changed(options):
    thinnings = {"none": {"share": 0}} | THINNINGS
    settings = {
        f"{n_taxa} taxa, {label}": {"n_taxa": n_taxa} | how
        for n_taxa in (200, 20)
        for label, how in thinnings.items()
    }
    common.report("discoveries_changed", implants(options, options.tables, peers.OURS, settings))


def changed_beside_peers(options):
    settings = {f"{share:.0%}": {"n_taxa": 200, "share": share} for share in (0.1, 0.3)}
    settings["10%, unequal depth"] = settings["10%"] | {"depth": 0.2}
    common.report("discoveries_peers", implants(options, N_WITH_PEERS, peers.ALL, settings))


def one_joint(rng, name, share, fold):
    counts, x, _ = implant(rng, name, 40, share, fold)
    sites = counts.any(axis=1)
    counts, x = counts[np.ix_(sites, counts.any(axis=0))], x[sites]
    results = peers.fit(counts, x, compositional=True)
    found = {
        "permutation_test": results.permutation_test("x").pvalue,
        "wald_test_terms": results.wald_test_terms().table.loc["x", "pvalue"],
    }
    return pd.DataFrame(found, [f"{share:.0%} thinned {fold}-fold"]) <= 0.05


def joint(options):
    rows = [
        runs(one_joint, options.tables, options, STUDIES, share=share, fold=fold)
        for share, fold in ((0, 1), (0.05, 8), (0.3, 2))
    ]
    common.report("discoveries_joint", percentages(pd.concat(rows), "taxa"))


def one_dominant(rng, name):
    """Thirty independent taxa, of which one has most of the reads, in 100 samples."""
    means = np.r_[6, rng.normal(size=29)]
    shares = np.exp(rng.normal(means, size=(100, 30)))
    depths = rng.lognormal(10, 0.5, (100, 1))
    counts = rng.poisson(depths * shares / shares.sum(axis=1, keepdims=True))
    rows = {}
    for label, switch in (("total reads", False), ("compositional=True", True)):
        model = pln_cl.PLN(counts, exposure=counts.sum(axis=1), compositional=switch, block_size=5)
        table = model.fit().corr_table(adjust="fdr_bh")
        rows[label] = {"discovered": (table["pvalue_adj"] < 0.05).mean()}
    return pd.DataFrame(rows).T


def dominant(options):
    found = runs(one_dominant, options.tables, options, ["simulated"])
    common.report("discoveries_dominant", percentages(found), 2)


def one_spread(rng, name, log_mean):
    """Twelve sites have a latent sd of 1.3, and 58 have 0.5. No species' centre differs."""
    x = np.arange(70) < 12
    latent = log_mean + rng.normal(size=(70, 40)) * np.where(x, 1.3, 0.5)[:, None]
    results = peers.fit(rng.poisson(np.exp(latent)), x)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        default = results.species_tests()["pvalue"]
    robust = results.get_robustcov_results("robust").species_tests()["pvalue"]
    row = {
        "model": (default < 0.05).mean(),
        "warned": bool(caught),
        "robust": (robust < 0.05).mean(),
    }
    return pd.DataFrame(row, [f"{np.exp(log_mean):.2g}"]).astype(float)


def spread(options):
    rows = [
        runs(one_spread, 10 * options.tables, options, ["simulated"], log_mean=value)
        for value in (-1, 0, 1, 2, 4)
    ]
    common.report("discoveries_spread", percentages(pd.concat(rows), "median count"))


def runs(function, n_tables, options, studies, **setting):
    """Return the function's rows for some draws from each study."""
    key = [function.__name__, *(x for x in setting.values() if not isinstance(x, dict))]
    return pd.concat(
        table
        for name in studies
        for table in common.replicate(
            function, n_tables, options.jobs, *key, name, name=name, **setting
        )
    )


def percentages(rows, name="method"):
    return 100 * rows.groupby(level=0, sort=False).mean().rename_axis(name)


PARTS = {
    part.__name__: part
    for part in (
        *(biology, loads, changed, shuffled, dominant, joint, spread, replication),
        *(changed_beside_peers, replication_beside_peers),
    )
}

if __name__ == "__main__":
    options = common.arguments(__doc__, 20, list(PARTS))
    warnings.simplefilter("ignore")
    for name in options.only:
        PARTS[name](options)
