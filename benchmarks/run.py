"""Time pln_cl beside its peers, and print the ratios and the peak memory.

Each piece of work runs in a process of its own. The Python peers are installed in a venv on first
use. The sequencing tables are in the folder that PLN_CL_DATA names.
"""

import argparse
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np
import work
from joblib import cpu_count

HERE = Path(__file__).parent


def in_process(python, script, *arguments):
    done = subprocess.run(
        [python, HERE / script, *map(str, arguments)], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def ours(name, *arguments):
    return in_process(sys.executable, "work.py", name, *arguments)


def peer_python(folder):
    python = folder / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    if not folder.exists():
        venv.create(folder, with_pip=True)
    for packages in (["torch==2.13.0"], ["pyPLNmodels", "pydeseq2", "scikit-bio", "setuptools<81"]):
        subprocess.run([python, "-m", "pip", "install", "-q", *packages], check=True)
    return python


def against_the_peer(options):
    """Take turns, so that both meet the same load on the machine."""
    python = peer_python(options.peer_venv)
    for name in ("barents", "simulated"):
        with tempfile.TemporaryDirectory() as folder:
            counts, exog = work.TABLES[name]()
            np.savez(path := Path(folder, "table.npz"), counts=counts, exog=exog[:, 1:])
            turns = [
                (ours("repeated", name), in_process(python, "peer.py", path)) for _ in range(3)
            ]
        us, peer = (statistics.median(turn[side]["seconds"] for turn in turns) for side in (0, 1))
        first = statistics.median(turn[0]["first"] for turn in turns)
        print(
            f"{name}: {us:.2f} s (first call {first:.2f} s), {turns[0][0]['MB']:.0f} MB; "
            f"pyPLNmodels {peer:.2f} s, {turns[0][1]['MB']:.0f} MB; ratio {us / peer:.2f}"
        )
        if name == "barents":
            alone = ours("pair_tests", name)["seconds"]
            print(
                f"alone, to species_tests and pair_tests: {alone:.2f} s; ratio {alone / peer:.2f}"
            )


def sequencing(options):
    python = peer_python(options.peer_venv)
    for name in ("ibd", "soil"):
        us = ours("sequencing", name)
        peer = in_process(
            python, "peer_sequencing.py", Path(os.environ["PLN_CL_DATA"], f"{name}.csv.gz")
        )
        others = "; ".join(f"{k} {v:.2f} s, ratio {us['seconds'] / v:.3f}" for k, v in peer.items())
        print(
            f"{name}: {us['seconds']:.2f} s, {us['MB']:.0f} MB; {others}; "
            f"the fit {us['fit']:.3f} s, and 999 "
            f"permutations {us['permutation']:.3f} s"
        )
    whole, tenth = ours("sequencing", "ibd_all"), ours("sequencing", "ibd_all", 10)
    print(
        f"ibd_all: {whole['seconds']:.2f} s, {whole['MB']:.0f} MB; "
        f"{whole['seconds'] / tenth['seconds']:.1f} times a tenth of its taxa"
    )


def all_pairs(options):
    joint, alone = ours("all_pairs", "ibd"), ours("pair_tests", "ibd")
    print(
        f"ibd, all pairs: pair_tests {alone['seconds']:.2f} s, {alone['MB']:.0f} MB; corr_table "
        f"{joint['seconds']:.0f} s, {joint['MB']:.0f} MB; "
        f"ratio {alone['seconds'] / joint['seconds']:.3f}"
    )
    large, small = (ours("pair_tests", "simulated", one_in)["seconds"] for one_in in (1, 10))
    print(f"pair_tests at 10,000 sites: {large:.2f} s, {large / small:.1f} times that at 1,000")


def random_terms(options):
    for random in (
        "(1 | subject)",
        "(1 + time | subject)",
        "(1 | family/subject)",
        "(1 | subject) + (1 | run)",
        "temporal(time | subject)",
    ):
        small = ours("with_terms", random, 40, 48, int("temporal" not in random))
        large, peer = ours("with_terms", random, 400), small.get("peer", np.nan)
        print(
            f"{random}: {1e3 * small['coef_table']:.1f} ms for each species, and "
            f"{1e3 * small['species_tests']:.1f} with species_tests; glmmTMB {1e3 * peer:.0f} ms, "
            f"ratio {small['coef_table'] / peer:.3f}; ten times the subjects take "
            f"{large['coef_table'] / small['coef_table']:.1f} times as long"
        )
    field, plain = (ours("with_terms", random, 20, 500) for random in ("spatial(east, north)", ""))
    for method in ("coef_table", "species_tests"):
        print(
            f"spatial, 100 sites and 500 species, to {method}: {500 * field[method]:.2f} s, "
            f"{field[method] / plain[method]:.1f} times the fit without it"
        )


def series(options):
    short, long = ours("series", 200), ours("series", 2000)
    for name in ("fit", "pair_tests"):
        print(
            f"one series, {name}: {short[name]:.2f} s at 200 dates, {long[name]:.2f} s at 2,000, "
            f"ratio {long[name] / short[name]:.1f}"
        )


def places(options):
    few, many = (ours("places", n)["seconds"] for n in (100, 1000))
    print(f"spatial: {few:.2f} s at 100 places, {many:.1f} s at 1,000, ratio {many / few:.0f}")


def kernel(options):
    print(ours("kernel")["text"])


def sites(options):
    small, large = ours("simulated", 1000, 30), ours("simulated", 10_000, 30)
    one_thread = ours("simulated", 1000, 30, 1)
    for label, found in (("n = 1,000", small), ("n = 10,000", large)):
        print(f"{label}, p = 30: {found['seconds']:.2f} s, {found['MB']:.0f} MB")
    print(
        f"ten times the sites: {large['seconds'] / small['seconds']:.1f} times the time, "
        f"{large['MB'] / small['MB']:.1f} times the memory"
    )
    print(
        f"a second thread, whole fit at n = 1,000: {one_thread['seconds'] / small['seconds']:.2f} "
        "times faster"
    )


def large(options):
    for label, arguments in {
        "Barents, full likelihood": ["full"],
        "Barents, 16 models": ["selection"],
        "published EM, n = 100, p = 6, k = 3": ["plain"],
        "oaks, 114 taxa": ["oaks"],
        "n = 200, p = 200": ["simulated", 200, 200],
        "covering_design, slowest at p = 50": ["covering", 50],
        "covering_design, slowest at p = 500": ["covering", 500],
    }.items():
        found = ours(*arguments)
        print(f"{label}: {found['seconds']:.2f} s, {found['MB']:.0f} MB")


def block_sizes(options):
    print(ours("block_sizes")["text"])


PARTS = {
    part.__name__: part
    for part in (
        against_the_peer,
        sequencing,
        all_pairs,
        random_terms,
        series,
        places,
        kernel,
        sites,
        large,
        block_sizes,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--peer-venv", type=Path, default=HERE.parent / ".venv-peer")
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    print(f"{platform.machine()}, {cpu_count()} cores, Python {platform.python_version()}")
    for name in options.only:
        PARTS[name](options)
