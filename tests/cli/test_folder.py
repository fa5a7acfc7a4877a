"""No run replaces or removes a file that it did not write.

released/ has the results of each release that kept no record, named after its saved format. Only
the reports' pictures were taken out.
"""

import json
import os
import shutil
import time
from pathlib import Path

import pytest
from helpers import survey

from pln_cl import PLN
from pln_cl._cli import main
from pln_cl._report import output
from pln_cl._report.folder import RECORD, Folder

RELEASED = sorted(Path(__file__).with_name("released").glob("format*"))
OUT = Path("out")
MINE = b"site,note\n1,mine\n"


def contents(folder=OUT):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def fit(*more, table="table.csv", formula="a:b ~ depth", out="out"):
    return main(["fit", table, "--formula", formula, "--out", out, *more])


def write(*names, text=b"new", inputs=()):
    Folder.of(OUT, inputs).write(dict.fromkeys(names, lambda path: path.write_bytes(text)))


def link(kind, source, path):
    try:
        kind(Path(source).absolute(), path)
    except OSError:
        pytest.skip("links cannot be made here")


def copy_release(folder):
    shutil.copytree(folder, OUT, copy_function=shutil.copyfile, dirs_exist_ok=True)


@pytest.fixture(autouse=True)
def _workplace(tmp_path, data, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.rename_axis("site").to_csv("table.csv")
    OUT.mkdir()


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    survey().to_csv(folder / "table.csv")
    assert fit(table=str(folder / "table.csv"), out=str(folder / "out")) == 0
    return folder / "out"


@pytest.fixture
def refused(monkeypatch, capsys):
    """Return a function that asserts that a run stops before its fit, and changes nothing."""

    def check(name, *more, **options):
        before = contents(), contents(Path())
        monkeypatch.setattr(PLN, "fit", lambda *_, **__: pytest.fail("the fit was started"))
        assert fit(*more, **options) == 1
        message = capsys.readouterr().err
        assert name in message
        assert "another --out" in message
        assert (contents(), contents(Path())) == before
        return message

    return check


@pytest.mark.parametrize("out", [".", "absent/..", "~"])
def test_the_table_is_not_replaced(refused, monkeypatch, tmp_path, out):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    os.rename("table.csv", "species.csv")
    assert "this run reads" in refused("species.csv", table="species.csv", out=out)


@pytest.mark.parametrize("option", ["--covariates", "--taxonomy", None])
@pytest.mark.parametrize("kind", [None, os.symlink, os.link])
def test_an_earlier_result_that_is_an_input_is_not_replaced(refused, results, option, kind):
    shutil.copytree(results, OUT, dirs_exist_ok=True)
    given = "out/terms.csv"
    if kind:
        link(kind, given, given := "input.csv")
    more, table = ([option, given], "table.csv") if option else ([], given)
    assert "this run reads" in refused("terms.csv", *more, table=table)


@pytest.mark.parametrize("name", ["report.html", "fit.pln", "pairs.csv", "contrasts.csv", RECORD])
@pytest.mark.parametrize("has_results", [False, True])
def test_a_users_file_stops_the_run(refused, results, name, has_results):
    if has_results:
        shutil.copytree(results, OUT, dirs_exist_ok=True)
    (OUT / name).write_bytes(MINE)
    refused(name)


@pytest.mark.parametrize("earlier", [None, "today", *RELEASED])
def test_a_fit_saved_from_python_stops_the_run(refused, results, fitted, earlier):
    if earlier:
        copy_release(results if earlier == "today" else earlier)
    fitted.save(OUT / "fit.pln")
    assert "species.csv" not in refused("fit.pln")


@pytest.mark.parametrize("name", ["species.csv", "report.html"])
def test_an_edited_result_stops_the_run(refused, results, name):
    shutil.copytree(results, OUT, dirs_exist_ok=True)
    (OUT / name).write_bytes((OUT / name).read_bytes().replace(b"1", b"2"))
    assert "terms.csv" not in refused(name)


@pytest.mark.parametrize("target", ["mine.csv", "absent.csv"])
def test_nothing_is_written_through_a_link(refused, target):
    Path("mine.csv").write_bytes(MINE)
    link(os.symlink, target, OUT / "species.csv")
    refused("species.csv")


def test_names_that_the_run_does_not_write_are_left_alone():
    os.rename("table.csv", OUT / "correlations.csv")
    (OUT / "variance_components.csv").write_bytes(MINE)
    (OUT / "contrasts.csv").mkdir()
    before = contents()
    for _ in range(2):
        assert fit("--block-size", "1", table="out/correlations.csv", formula="a:b ~ 1") == 0
        assert before.items() < contents().items()


def test_a_second_run_replaces_our_files_and_removes_stale_ones(results):
    shutil.copytree(results, OUT, dirs_exist_ok=True)
    (OUT / "report.html").unlink()
    assert fit("--block-size", "1", formula="a:c ~ soil") == 0
    assert contents().keys() == contents(results).keys() - {"correlations.csv"}
    assert b"soil" in contents()["species.csv"]


def test_a_file_that_appears_during_the_fit_is_kept(monkeypatch, capsys):
    def save(fit, path):
        path.touch()
        (OUT / "terms.csv").write_bytes(MINE)

    monkeypatch.setattr(output, "save", save)
    assert fit() == 1
    assert "terms.csv" in capsys.readouterr().err
    assert contents() == {"terms.csv": MINE}


def test_a_stale_file_stays_if_it_is_edited_linked_or_read():
    write("edited", "linked", "read", "stale", text=b"old")
    (OUT / "edited").write_bytes(MINE)
    os.rename(OUT / "linked", "moved")
    link(os.symlink, "moved", OUT / "linked")
    write("next", inputs=[OUT / "read"])
    assert contents().keys() == {"edited", "linked", "read", "next", RECORD}


def test_a_name_in_another_case_survives():
    (OUT / "Species.CSV").write_bytes(MINE)
    if (OUT / "species.csv").exists():  # the file system ignores case
        with pytest.raises(ValueError, match=r"Species\.CSV"):
            write("species.csv")
    else:
        write("species.csv")
    assert (OUT / "Species.CSV").read_bytes() == MINE


def test_a_run_that_is_cut_short_can_be_repeated(monkeypatch):
    def replace(self, target):
        if target.name == "one":
            raise KeyboardInterrupt
        os.replace(self, target)

    write("one", "two", text=b"old")
    with monkeypatch.context() as patched:
        patched.setattr(Path, "replace", replace)
        with pytest.raises(KeyboardInterrupt):
            write("one", "two")
    assert (contents()["one"], contents()["two"]) == (b"old", b"old")
    write("one")
    assert contents().keys() == {"one", RECORD}


def test_the_record_reaches_no_other_folder():
    write("one")
    os.rename(OUT / "one", "one")
    record = json.loads((OUT / RECORD).read_text())
    record["sha256"] = dict.fromkeys(["../one", os.path.abspath("one")], record["sha256"]["one"])
    (OUT / RECORD).write_text(json.dumps(record))
    write("two")
    assert Path("one").exists()


@pytest.mark.parametrize("release", RELEASED, ids=lambda path: path.name)
class TestEarlierReleases:
    def test_their_folders_are_taken_over(self, release):
        copy_release(release)
        assert fit("--block-size", "1") == 0
        assert not contents().items() & contents(release).items()
        assert not {"correlations.csv", "variance_components.csv"} & contents().keys()

    @pytest.mark.parametrize(
        "edit",
        [
            lambda text: MINE,
            lambda text: text + b"my note\n",
            lambda text: text.replace(b"\n", b",mine\n"),
            lambda text: text.replace(b"\n", b"\r\n"),
            lambda text: b"".join(text.splitlines(True)[:-1]),
        ],
    )
    def test_a_changed_table_is_kept(self, release, refused, edit):
        copy_release(release)
        (OUT / "coefficients.csv").write_bytes(edit(contents()["coefficients.csv"]))
        assert "terms.csv" not in refused("coefficients.csv")

    @pytest.mark.parametrize("name", ["coefficients.csv", "fit.pln", "report.html"])
    def test_a_file_that_was_saved_later_is_kept(self, release, refused, name):
        copy_release(release)
        os.utime(OUT / name, (time.time() + 600,) * 2)
        assert "terms.csv" not in refused(name)

    def test_a_header_alone_proves_nothing(self, release, refused):
        shutil.copy(release / "coefficients.csv", OUT)
        refused("coefficients.csv")


def test_a_table_that_an_earlier_report_does_not_list_is_kept():
    copy_release(RELEASED[-1])
    report = OUT / "report.html"
    report.write_bytes(report.read_bytes().replace(b">pairs.csv<", b"><"))
    write("other")
    assert contents().keys() == {"pairs.csv", "other", RECORD}
