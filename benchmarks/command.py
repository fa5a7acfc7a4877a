"""Time the whole command, report included, beside an earlier release.

The release is built from this repository's history on first use, and runs with the same libraries.
The studies are in the folder that PLN_CL_DATA names.
"""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

ROOT = Path(__file__).parents[1]
RELEASE = "78e85b9"
ALL_PAIRS = """
import sys, time, pandas, pln_cl
results = pln_cl.PLN.from_formula("sp0:sp7 ~ level", pandas.read_csv(sys.argv[1])).fit()
start = time.perf_counter()
results.species_contrasts("level", pairwise=True)
print(time.perf_counter() - start)
"""


def built_release(folder):
    if not folder.exists():
        with tempfile.TemporaryDirectory() as work:
            source = Path(work, "source.tar.gz")
            archive = ["git", "archive", "--prefix=source/", "-o", source, RELEASE]
            subprocess.run(archive, cwd=ROOT, check=True)
            install = ["-m", "pip", "install", "-q", "--no-deps", "--target", folder, source]
            subprocess.run([sys.executable, *install], check=True)
    return folder


def measured(arguments, release=None):
    """Return the seconds, and the peak MB of the command and its children together."""
    environment = os.environ | ({"PYTHONPATH": str(release)} if release else {})
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as said:
        command = [sys.executable, "-m", "pln_cl", "fit", *arguments, "--out", "out"]
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(command, cwd=folder, env=environment, stdout=said, stderr=said)
        family = [process]
        while process.poll() is None:
            try:
                is_early = len(family) == 1 and time.perf_counter() - start < 2
                family += process.children() if is_early else []
                peak = max(peak, sum(x.memory_info().rss for x in family))
            except psutil.Error:
                family = [process]
            time.sleep(0.05)
        seconds = time.perf_counter() - start
        if not Path(folder, "out", "report.html").exists():
            said.seek(0)
            sys.exit(said.read().decode())
    return seconds, peak / 1e6


def study(name, right):
    path = Path(os.environ["PLN_CL_DATA"], f"{name}.csv.gz").resolve()
    columns = pd.read_csv(path, nrows=0).columns
    first = columns[columns.get_loc("reads") + 1]
    return [path, "--compositional", "--formula", f"{first}:{columns[-1]} ~ {right}"]


def simulated(folder, n, p, n_levels=2):
    rng, level = np.random.default_rng(0), np.arange(n) % n_levels
    latent = rng.uniform(0, 4, p) + rng.normal(0, 0.4, (n_levels, p))[level]
    counts = rng.poisson(np.exp(latent + rng.normal(0, 1, (n, p))))
    table = pd.DataFrame(counts).add_prefix("sp").assign(level=[f"L{k:02}" for k in level])
    table.to_csv(path := Path(folder, f"{n}_{p}.csv"), index=False)
    return [path, "--formula", f"sp0:sp{p - 1} ~ level"]


CASES = {
    "ibd": lambda _: study("ibd", "group"),
    "soil": lambda _: study("soil", "amendment * C(day)"),
    "infants": lambda _: study("infant_diet_he", "diet * C(month) + (1 + month | subject)"),
    "plots": lambda _: study("soil", "amendment * C(day) + (1 | plot)"),
}
# The smaller and the larger table, and the options. Pairs grow as the square of the taxa.
GROWTH = {
    "samples": ((500, 60), (5000, 60), []),
    "taxa": ((100, 2000), (100, 20_000), ["--compositional"]),
    "taxa_with_pairs": ((100, 100), (100, 1000), ["--compositional"]),
    "taxa_jointly": ((100, 30), (100, 300), []),
}


def beside_the_release(name, folder, options):
    """Take turns, so that both meet the same load on the machine."""
    arguments, release = CASES[name](folder), built_release(options.release_folder)
    turns = [(measured(arguments), measured(arguments, release)) for _ in range(options.turns)]
    (now, size), (then, earlier_size) = np.median(turns, axis=0)
    ratio = statistics.median(ours[0] / theirs[0] for ours, theirs in turns)
    print(
        f"{name}: {now:.1f} s, {size:.0f} MB; the release {then:.1f} s, {earlier_size:.0f} MB; "
        f"ratio {ratio:.2f}"
    )


def growth(name, folder, options):
    *shapes, more = GROWTH[name]
    small, large = np.array([measured([*simulated(folder, *shape), *more]) for shape in shapes])
    print(
        f"ten times the {name}, to {shapes[1]}: {large[0]:.1f} s, {large[1]:.0f} MB; "
        "{:.1f} times the time, and {:.1f} times the memory".format(*large / small)
    )


def levels(name, folder, options):
    """Time all pairs of 50 levels, in Python."""
    table, release = simulated(folder, 150, 8, 50)[0], built_release(options.release_folder)

    def seconds(path):
        command, more = [sys.executable, "-c", ALL_PAIRS, table], {"PYTHONPATH": str(path)}
        done = subprocess.run(command, cwd=folder, env=os.environ | more, capture_output=True)
        return float(done.stdout)

    now, then = np.median([(seconds(ROOT), seconds(release)) for _ in range(options.turns)], axis=0)
    print(f"{name}: {now:.1f} s; the release {then:.1f} s; ratio {now / then:.2f}")


PARTS = (
    dict.fromkeys(CASES, beside_the_release) | {"levels": levels} | dict.fromkeys(GROWTH, growth)
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--release-folder", type=Path, default=ROOT / ".venv-release")
    options = parser.parse_args()
    compileall.compile_dir(ROOT / "pln_cl", quiet=1)  # as pip does for the release
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as folder:
        for name in options.only:
            PARTS[name](name, folder, options)
