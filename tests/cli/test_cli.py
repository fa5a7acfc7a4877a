import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pln_cl
from pln_cl._cli import main
from pln_cl._report import output

FILES = {
    "species.csv",
    "contrasts.csv",
    "pairs.csv",
    "coefficients.csv",
    "correlations.csv",
    "terms.csv",
    "fit.pln",
    "report.html",
    ".pln-cl.json",
}


@pytest.fixture
def run(tmp_path, data, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.rename_axis("site").to_csv("whole.csv")
    data[list("abcde")].T.rename_axis("#OTU ID").to_csv("otus.tsv", sep="\t")
    data.iloc[::-1, :4].rename_axis("site").to_excel("sites.xlsx")

    def command(table, formula, *more):
        status = main(["fit", table, "--formula", formula, "--out", "out/run", *more])
        return status, *capsys.readouterr()

    return command


def test_demo_runs_outside_the_checkout(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "pln_cl", "demo"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    places = [done.stdout.index(part) for part in ("permutation_test", "species_tests", "CL-BIC")]
    assert places == sorted(places)


@pytest.mark.parametrize(
    "files",
    [
        ["whole.csv", "a:e"],
        ["otus.tsv", "counts", "--covariates", "sites.xlsx", "--species-in-rows"],
    ],
)
def test_fit_matches_the_library(run, fitted, tmp_path, files):
    table, left, *more = files
    status, out, err = run(
        table, f"{left} ~ depth + soil", "--exposure", "effort", "--block-size", "3", *more
    )
    assert (status, err) == (0, "")
    assert "PLN Regression Results" in out
    assert {path.name for path in (tmp_path / "out/run").iterdir()} == FILES
    written = pd.read_csv("out/run/coefficients.csv", index_col=[0, 1])
    expected = fitted.coef_table()
    by_term = expected["pvalue"].groupby("term").transform(stats.false_discovery_control)
    pd.testing.assert_frame_equal(written, expected.assign(pvalue_adj=by_term))
    np.testing.assert_allclose(
        pd.read_csv("out/run/terms.csv").pvalue, fitted.wald_test_terms().table.pvalue
    )
    np.testing.assert_allclose(
        pd.read_csv("out/run/correlations.csv").coef, fitted.corr_table().coef
    )
    np.testing.assert_allclose(
        pd.read_csv("out/run/species.csv").pvalue, fitted.species_tests().pvalue
    )
    np.testing.assert_allclose(
        pd.read_csv("out/run/pairs.csv")["corr"], fitted.pair_tests()["corr"]
    )
    np.testing.assert_allclose(pln_cl.load("out/run/fit.pln").params, fitted.params)


def test_names_stay_text(run, data, tmp_path):
    data.rename(columns={"a": "=cmd|x", "b": "<img src=x>"}).assign(c=data.c + 1).to_csv("odd.csv")
    assert run("odd.csv", 'Q("=cmd|x"):c ~ depth', "--size-factors", "gmpr")[0] == 0
    assert pd.read_csv("out/run/correlations.csv").species_1[0] == "'=cmd|x"
    report = (tmp_path / "out/run/report.html").read_text(encoding="utf-8")
    assert "&lt;img src=x&gt;" in report
    assert report.count("<img") == report.count('src="data:image/png') == 7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", "a ~ 1"], "absent.csv: No such file"),
        (["whole.csv", "a:e ~ dept"], "Did you mean 'depth'"),
        (["whole.csv", "a:e ~ depth", "--adjust", "best"], "no adjustment"),
        (["whole.csv", "a:e ~ depth", "--out", "whole.csv"], "not a folder"),
        (["otus.tsv", "counts ~ depth", "--covariates", "sites.xlsx"], "add --species-in-rows"),
        (["whole.csv", "a ~ depth", "--covariates", "sites.xlsx"], "Both files have"),
    ],
)
def test_an_error_is_one_line(run, tmp_path, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err
    assert not (tmp_path / "out").exists()


def test_a_late_failure_leaves_earlier_output_whole(run, tmp_path, monkeypatch):
    def full_disk(self, path):
        raise OSError("No space left on device")

    folder = tmp_path / "out/run"
    assert run("whole.csv", "a:b ~ soil")[0] == 0
    earlier = {path.name: path.read_bytes() for path in folder.iterdir()}
    monkeypatch.setattr(output, "save", full_disk)
    status, _, err = run("whole.csv", "a ~ depth")
    assert (status, "No space left" in err) == (1, True)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == earlier
