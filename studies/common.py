"""What the studies share: simulated tables, the command line, and their output."""

import argparse
import os
import shutil
import subprocess
import tempfile
import warnings
import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pln_cl

OUTPUT = Path(__file__).parent / "output"
COVARIATES = ["Latitude", "Longitude", "Depth", "Temperature"]
BARENTS = "Re_hi:Tr_spp ~ " + " + ".join(COVARIATES)
RICH, SPARSE = (-0.5, 2.5), (-2.5, 0.5)  # the range of the intercepts


@dataclass
class Truth:
    """A design with an intercept and two standardised covariates, and the model's parameters."""

    exog: pd.DataFrame
    coef: np.ndarray
    sigma: np.ndarray

    @classmethod
    def draw(cls, rng, n, p, intercepts=RICH):
        """Slopes are N(0, 0.3^2); variances are near 0.9, correlated through three factors."""
        x = rng.normal(size=(n, 2))
        exog = pd.DataFrame((x - x.mean(0)) / x.std(0), columns=["x1", "x2"])
        exog.insert(0, "Intercept", 1.0)
        coef = np.vstack([rng.uniform(*intercepts, p), rng.normal(0, 0.3, (2, p))])
        loadings = rng.normal(0, 0.4, (p, 3))
        sigma = loadings @ loadings.T + 0.5 * np.eye(p)
        scale = np.sqrt(rng.uniform(0.7, 1.1, p) / np.diag(sigma))
        return cls(exog, coef, sigma * np.outer(scale, scale))

    @property
    def params(self):
        return np.r_[self.coef.T.ravel(), self.sigma[np.triu_indices(len(self.sigma))]]

    def latent(self, rng, n=None):
        return gaussian(rng, np.zeros(len(self.sigma)), self.sigma, n or len(self.exog))

    def counts(self, rng, latent=None):
        """Draw a table in which every species is seen, without the package's own simulator."""
        while True:
            z = self.latent(rng) if latent is None else latent(rng)
            counts = rng.poisson(np.exp(np.minimum(self.exog.to_numpy() @ self.coef + z, 25)))
            if counts.any(axis=0).all():
                return counts


def gaussian(rng, mean, cov, n=None):
    """numpy's default, the SVD, gives other draws from one seed on another processor."""
    return rng.multivariate_normal(mean, cov, n, method="cholesky")


def barents():
    """Return the Barents table with standardised covariates."""
    fish = pln_cl.datasets.load_barents()
    x = fish[COVARIATES]
    return fish.assign(**((x - x.mean()) / x.std()))


@cache
def study(name):
    """Return the covariates and the counts of a study in the folder that PLN_CL_DATA names."""
    data = pd.read_csv(Path(os.environ["PLN_CL_DATA"], f"{name}.csv.gz"))
    split = data.columns.get_loc("reads") + 1
    return data.iloc[:, :split], data.iloc[:, split:].to_numpy()


def two_groups(name):
    """Return a study's counts and its 0/1 groups."""
    samples, counts = study(name)
    return counts, (samples["group"] == samples["group"][0]).to_numpy(int)


def mixed_model_in_r(package, right, coefficient, samples, counts):
    """Return lme4's or glmmTMB's coef, se and seconds by species; all NaN without R."""
    counts = pd.DataFrame(counts)
    if shutil.which("Rscript") is None:
        return pd.DataFrame(np.nan, range(counts.shape[1]), ["coef", "se", "seconds"])
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(samples).to_csv(Path(folder, "samples.csv"), index=False)
        counts.to_csv(Path(folder, "counts.csv"), index=False)
        script = Path(__file__).with_name("mixed_model.R")
        subprocess.run(["Rscript", script, folder, package, right, coefficient], check=True)
        return pd.read_csv(Path(folder, "fits.csv"))


def arguments(description, n_tables, parts=()):
    parser = argparse.ArgumentParser(description=description)
    if n_tables:
        parser.add_argument("--tables", type=int, default=n_tables, help="tables per setting")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--jobs", type=int, default=-1, help="joblib's n_jobs")
    return parser.parse_args()


def replicate(function, n_tables, n_jobs, *key, **setting):
    """Call ``function(rng, **setting)`` for each table, with a generator that ``key`` seeds."""
    seeds = [zlib.crc32(str(part).encode()) for part in key]
    tasks = (delayed(_quietly)(function, [*seeds, table], setting) for table in range(n_tables))
    return Parallel(n_jobs)(tasks)


def mean_percentages(function, n_tables, options, settings):
    """Return a row for each labelled setting: the mean of the function's shares, in per cent."""
    rows = {
        label: pd.DataFrame(replicate(function, n_tables, options.jobs, label, **setting)).mean()
        for label, setting in settings.items()
    }
    return 100 * pd.DataFrame(rows).T.rename_axis("setting")


def _quietly(function, seed, setting):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(np.random.default_rng(seed), **setting)


def report(name, table, digits=1):
    """Print a table as Markdown, and keep it in the output folder."""
    OUTPUT.mkdir(exist_ok=True)
    table.to_csv(OUTPUT / f"{name}.csv")
    table = table.reset_index()

    def cell(value):
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.{digits}f}"
        return str(value)

    rows = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    rows += [list(map(cell, row)) for row in table.itertuples(index=False)]
    print(f"\n{name}\n\n" + "\n".join(f"| {' | '.join(row)} |" for row in rows), flush=True)


def save_figure(figure, name):
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=120)
