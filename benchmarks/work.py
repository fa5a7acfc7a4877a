"""The pieces of work that run.py times. A fit includes convergence, its errors and coef_table()."""

import json
import os
import resource
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pln_cl
from pln_cl import PLN
from pln_cl._estimation.estep import EStep
from pln_cl._estimation.points import sobol_sampling
from pln_cl._utils.threads import serial_blas

sys.path.append(str(Path(__file__).parents[1] / "studies"))
import common


def barents_table():
    fish = common.barents()
    return fish.loc[:, "Re_hi":].to_numpy(), np.column_stack([np.ones(89), fish[common.COVARIATES]])


def simulated_table(n=100, p=30):
    rng = np.random.default_rng(0)
    truth = common.Truth.draw(rng, n, p)
    return truth.counts(rng), truth.exog.to_numpy()


TABLES = {"barents": barents_table, "simulated": simulated_table}


def timed(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def fit(counts, exog, n_threads=None, method="isem", **options):
    results = PLN(counts, exog, **options).fit(method=method, n_threads=n_threads, disp=False)
    results.coef_table()
    assert results.converged
    return results


def repeated(name):
    table = TABLES[name]()
    first, *rest = (timed(lambda: str(fit(*table, block_size=5).summary())) for _ in range(6))
    return {"first": first, "seconds": statistics.median(rest)}


def simulated(n, p, n_threads=None):
    table = simulated_table(n, p)
    return {
        "seconds": statistics.median(
            timed(fit, *table, n_threads) for _ in range(3 if p < 100 else 1)
        )
    }


def study(name):
    table = pd.read_csv(Path(os.environ["PLN_CL_DATA"], f"{name}.csv.gz"))
    split = table.columns.get_loc("reads") + 1
    return table.iloc[:, :split], table.iloc[:, split:]


def sequencing(name, one_in=1):
    """Time a table, or a random share of its taxa, from the DataFrame to species_tests."""
    samples, counts = study(name)
    counts = counts.sample(frac=1 / one_in, axis=1, random_state=0)

    def fit_alone():
        return PLN.from_formula(
            "counts ~ group",
            samples.to_dict("series") | {"counts": counts},
            compositional=True,
        ).fit()

    seconds = statistics.median(timed(lambda: fit_alone().species_tests()) for _ in range(3))
    return {
        "seconds": seconds,
        "fit": timed(fit_alone),
        "permutation": timed(fit_alone().permutation_test, "group"),
    }


def pair_tests(name, one_in=1):
    """Time a table from the counts to pair_tests; Barents through species_tests too."""
    if name == "barents":
        counts, exog, options = *barents_table(), {}
    elif name == "simulated":
        counts, exog, options = *simulated_table(10_000 // one_in, 30), {}
    else:
        samples, counts = study(name)
        exog = np.column_stack([np.ones(len(samples)), samples["group"] == samples["group"][0]])
        options = {"exposure": samples["reads"].to_numpy()}

    def run():
        results = PLN(counts, exog, block_size=1, **options).fit()
        return results.pair_tests(), name == "barents" and results.species_tests()

    return {"seconds": statistics.median(timed(run) for _ in range(5))}


def all_pairs(name):
    samples, counts = study(name)
    exog = np.column_stack([np.ones(len(samples)), samples["group"] == samples["group"][0]])
    reads = samples["reads"].to_numpy()
    return {"seconds": timed(lambda: fit(counts, exog, exposure=reads).corr_table())}


def with_terms(random, n_subjects, p=48, with_peer=0):
    """Give the seconds for each species on one thread, with standard errors, and glmmTMB's."""
    rng, (subject, time) = np.random.default_rng(0), np.divmod(np.arange(5 * n_subjects), 5)
    samples = pd.DataFrame({"subject": subject, "family": subject // 2, "time": time - 2.0})
    samples = samples.assign(arm=subject // 2 % 2, run=rng.integers(0, 8, len(time)))
    samples[["east", "north"]] = rng.random((len(time), 2))
    latent = rng.uniform(*common.RICH, p) + rng.normal(0, 0.7, (len(time), p))
    for name, carrier in (("subject", 0.6), ("family", 0.4), ("run", 0.3), ("subject", time / 4)):
        latent += (rng.normal(size=(n_subjects + 8, p))[samples[name]].T * carrier).T
    counts, right = rng.poisson(np.exp(latent)), " + ".join(filter(None, ["arm * time", random]))

    def run(method):
        data = samples.to_dict("series") | {"counts": counts}
        results = PLN.from_formula(f"counts ~ {right}", data, block_size=1).fit(n_threads=1)
        getattr(results, method)()

    found = {
        method: statistics.median(timed(run, method) for _ in range(3)) / p
        for method in ("coef_table", "species_tests")
    }
    if with_peer:
        peer = common.mixed_model_in_r("glmmTMB", right, "arm:time", samples, counts[:, :12])
        found["peer"] = peer["seconds"].median()
    return found


def series(n_dates):
    """Time one series of 20 species: the default fit, and pair_tests after a fit without pairs."""
    rng, dates = np.random.default_rng(0), np.arange(n_dates)
    field = np.linalg.cholesky(np.exp(-abs(dates - dates[:, None]) / 10))
    shared, own = rng.normal(0, 0.7, (2, n_dates, 20))
    counts = rng.poisson(np.exp(rng.uniform(*common.RICH, 20) + field @ shared + own))

    def run(**options):
        data = {"counts": counts, "date": dates}
        return PLN.from_formula("counts ~ temporal(date)", data, **options).fit(n_threads=1)

    return {
        "fit": statistics.median(timed(lambda: run().corr_table()) for _ in range(3)),
        "pair_tests": statistics.median(timed(run(block_size=1).pair_tests) for _ in range(3)),
    }


def places(n):
    """Time a spatial field of 40 species, from the formula to species_tests."""
    rng = np.random.default_rng(0)
    east, north, x = rng.random((3, n))
    gaps = np.hypot(east - east[:, None], north - north[:, None])
    shared, own = rng.normal(0, 0.7, (2, n, 40))
    latent = rng.uniform(*common.RICH, 40) + np.linalg.cholesky(np.exp(-gaps / 0.15)) @ shared + own
    data = {"counts": rng.poisson(np.exp(latent)), "x": x, "east": east, "north": north}

    def run():
        PLN.from_formula("counts ~ x + spatial(east, north)", data).fit().species_tests()

    return {"seconds": statistics.median(timed(run) for _ in range(3))}


def full():
    return {"seconds": timed(fit, *barents_table(), block_size="full")}


def selection():
    return {"seconds": timed(pln_cl.select_terms, common.BARENTS, common.barents(), disp=False)}


def plain():
    return {"seconds": timed(fit, *simulated_table(100, 6), method="isem-plain", block_size=3)}


def oaks():
    table = pln_cl.datasets.load_oaks()
    counts = table.loc[:, "b_OTU_1045":]
    depth = np.where(
        counts.columns.str.startswith("b_"), table[["bacterial_reads"]], table[["fungal_reads"]]
    )
    exog = PLN.from_formula("f_OTU_1 ~ tree", table).exog
    return {"seconds": timed(fit, counts, exog, exposure=depth)}


def covering(p):
    return {"seconds": max(timed(pln_cl.covering_design, p, k) for k in (3, 5, 7))}


@serial_blas
def kernel():
    """Time whole passes over Barents, the proposals and the sums included."""
    results = fit(*barents_table(), block_size=5)
    problem, lines = results.model._spec.prepared.reduced, []
    for n_particles in (64, 256, 1024):
        steps = [EStep(problem, sobol_sampling(problem, n_particles, 0), n) for n in (1, 2)]
        one, two = np.median(
            [[timed(step.score, results._fit.theta) for step in steps] for _ in range(25)], axis=0
        )
        each = 1e9 * one / steps[0].sampling.n_particles.sum()
        lines.append(
            f"E-step, {n_particles} particles: {each:.1f} ns each; a second thread "
            f"{one / two:.2f} times faster"
        )
    return {"text": "\n".join(lines)}


def block_sizes():
    """Give the time at each block size, and the slopes' mean standard error relative to k = 5."""
    lines = []
    for p, sizes in {
        7: (3, 5, 7),
        10: (3, 5, 7, 10),
        30: (2, 3, 5, 7, 10, 30),
        60: (3, 5, 7, 10),
    }.items():
        table, found = simulated_table(100, p), {}
        for k in sizes:
            errors = fit(*table, block_size=k).coef_table(intercept=False).se.mean()
            found[k] = timed(fit, *table, block_size=k), errors
        lines.append(
            f"p = {p}: "
            + "; ".join(
                f"k = {k}: {t:.2f} s, {se / found[5][1]:.3f}" for k, (t, se) in found.items()
            )
        )
    return {"text": "\n".join(lines)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, *arguments = sys.argv[1:]
    found = globals()[name](*(int(a) if a.isdecimal() else a for a in arguments))
    print(json.dumps(found | {"MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}))
