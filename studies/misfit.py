"""How often do the warnings about the random terms come, and does their advice hold its level?"""

import re
import warnings

import numpy as np
import pandas as pd
from common import arguments, gaussian, mean_percentages, report, study
from patsy import EvalEnvironment

from pln_cl import PLN

N_SPECIES = 30


def outcome(right, term, samples, counts, **options):
    """Return the rejections, whether a warning came, and the rejections under its formula."""

    options |= {"block_size": 1, "eval_env": EvalEnvironment([{"counts": counts}])}

    def run(right):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = PLN.from_formula(f"counts ~ {right}", samples, **options)
            rejected = (model.fit(n_threads=1).species_tests(term)["pvalue"] < 0.05).mean()
        texts = " \n".join(str(x.message) for x in caught if "too simple" in str(x.message))
        return rejected, texts

    rejected, said = run(right)
    found = {"rejected": rejected, "warned": bool(said), "as advised": np.nan, "again": np.nan}
    if advice := re.search("Write: counts ~ (.*)", said):
        found["as advised"], said = run(advice[1])
        found["again"] = bool(said)
    return pd.Series(found, dtype=float)


def draw(rng, effects):
    """Return counts with 5% missing. Half of each site's own variance is shared by the species."""
    noise = 0.35 * (rng.normal(size=effects.shape) + rng.normal(size=(len(effects), 1)))
    counts = rng.poisson(np.exp(np.linspace(0, 3, N_SPECIES) + effects + noise))
    return pd.DataFrame(counts).mask(rng.random(counts.shape) < 0.05)


def spread(rng, ratio, slopes=False, random="(1 | id)"):
    subject, week = np.divmod(np.arange(144), 4)
    samples = pd.DataFrame({"id": subject, "week": week, "z": rng.normal(size=144)})
    samples["g"] = np.where(subject < 8, "case", "control")
    own = rng.normal(0, 0.4, (2, 36, N_SPECIES))
    own[int(slopes), :8] *= ratio
    effects = own[0, subject] + slopes * own[1, subject] * (week[:, None] - 1.5) / 1.5
    right = "g * week + z + (1 + week | id)" if slopes else f"g + z + {random}"
    return outcome(right, "g:week" if slopes else "g", samples, draw(rng, effects), exposure=1)


def pattern(rng, kind, is_shared, revisits=True, is_named=True):
    """Return the outcome for a smooth covariate, where each series has a field or all share one."""
    n_series, size = (4, 40) if kind == "spatial" else (6, 24)
    width, series = 2 if kind == "spatial" else 1, np.arange(n_series).repeat(size)
    places = rng.uniform(0, 100, (n_series * size, width))
    places = np.tile(places[:size], (n_series, 1)) if revisits else places
    corr = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 25)
    apart, jitter = corr * (series[:, None] == series), 1e-8 * np.eye(len(corr))
    zeros = np.zeros(len(corr))
    effects = 0.7 * gaussian(rng, zeros, (corr if is_shared else apart) + jitter, N_SPECIES).T
    samples = pd.DataFrame({"x": places[:, 0], "y": places[:, -1], "series": series})
    samples["temp"] = gaussian(rng, zeros, apart + jitter)
    right = "C(series) + spatial(x, y)" if kind == "spatial" else "(1 | series) + temporal(x)"
    if not is_named:  # nor is a habitat, which matters
        samples["habitat"] = rng.integers(0, 2, len(samples))
        effects += np.outer(samples["habitat"], rng.normal(0, 0.5, N_SPECIES))
        right = right.partition(" + ")[2]
    return outcome(f"temp + {right}", "temp", samples, draw(rng, effects), exposure=1)


def shuffled(rng, name, unit):
    """Give a quarter of a real study's subjects a label that means nothing."""
    samples, counts = study(name)
    codes = pd.factorize(samples[unit])[0]
    labels = np.where(rng.permutation(codes.max() + 1) % 4 == 0, "few", "many")
    common = np.argsort(-(counts > 0).mean(axis=0))[:N_SPECIES]
    data = pd.DataFrame({"id": codes, "g": labels[codes]})
    counts, reads = pd.DataFrame(counts[:, common]), samples["reads"].to_numpy()
    return outcome("g + (1 | id)", "g", data, counts, exposure=reads)


if __name__ == "__main__":
    options = arguments(__doc__, 60, ["spread", "pattern", "shuffled"])
    units = {"diabimmune": "subject", "infant_diet_he": "subject", "mice_cho": "mouse"}
    settings = {
        spread: {
            f"{'slopes' if slopes else 'means'}, {ratio} times": {"ratio": ratio, "slopes": slopes}
            for slopes in (False, True)
            for ratio in (1, 2, 3)
        }
        | {f"temporal, {x} times": {"ratio": x, "random": "temporal(week | id)"} for x in (1, 3)},
        pattern: {
            f"{kind}, {'shared' if is_shared else 'own'}{', new places' * (not revisits)}": {
                "kind": kind,
                "is_shared": is_shared,
                "revisits": revisits,
            }
            for kind, revisits in (("spatial", True), ("temporal", True), ("temporal", False))
            for is_shared in (True, False)
        }
        | {
            f"{kind}, {'shared' if is_shared else 'own'}, new places, series not in the formula": {
                "kind": kind,
                "is_shared": is_shared,
                "revisits": False,
                "is_named": False,
            }
            for kind in ("spatial", "temporal")
            for is_shared in (True, False)
        },
        shuffled: {name: {"name": name, "unit": unit} for name, unit in units.items()},
    }
    for function, own in settings.items():
        if function.__name__ in options.only:
            table = mean_percentages(function, options.tables, options, own)
            report(f"misfit_{function.__name__}", table)
