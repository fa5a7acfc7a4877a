"""Recognise the results of releases up to 0.2.0, which kept no record of what they wrote.

This describes those releases, so it does not change when the output does.
"""

from __future__ import annotations

import csv
import html
import re
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from pln_cl._formula.responses import split_formula
from pln_cl._io import archive

# Later reports name their generator before the title.
_START = b"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Poisson log-normal regression</title>
"""
_OPENING = re.compile(
    r'</h1>\n(?:<p><code>|<p class="formula">)([^<]*)(?:</code><br>|</p>\n<p>)'
    r"([\d,]+) (?:sites|samples) and ([\d,]+) species"
)
_WALD = "coef,se,stat,pvalue,pvalue_adj,lower,upper"
_RATIO = "coef,lower,upper,statistic,df,pvalue,pvalue_adj,n_present,note"
_HEADERS = {
    "coefficients.csv": f"species,term,{_WALD}",
    "contrasts.csv": f"term,contrast,species,{_RATIO},shrunk,fold_change,fold_lower,fold_upper,"
    "direction",
    "correlations.csv": f"species_1,species_2,{_WALD}",
    "pairs.csv": "species_1,species_2,corr,lower,upper,statistic,pvalue,pvalue_adj,note",
    "species.csv": f"term,species,{_RATIO}(,shrunk)?",
    "terms.csv": "term,statistic,pvalue,df_constraint,df_denom,test,reference"
    "(,pvalue_permutation)?",
    "variance_components.csv": r"species,.+,residual[^,]*",
}
_TAXA = "(,(taxon|label)(_[12])?)*"
_OF_0_1 = "coefficients.csv", "correlations.csv", "species.csv", "terms.csv", "fit.pln"
_NEWEST_FORMAT = 4
_SAME_RUN = 120  # seconds. A run's files were written together, and an edit comes later.
_T = TypeVar("_T")


class _Report(NamedTuple):
    right: str  # of the formula. The saved fit may have another left side.
    shape: tuple[int, ...]
    files: list[str]


def recognised(folder: Path) -> list[str]:
    """Return the names of such a release's report, and of the files that agree with it."""
    report = _read(folder / "report.html", _report)
    if report is None:
        return []
    names = ["report.html"]
    for name in report.files:
        if _read(folder / name, _is_fit if name == "fit.pln" else _is_table, report):
            names.append(name)
    times = {name: (folder / name).stat().st_mtime for name in names}
    written = statistics.median_low(times.values())
    return [name for name in names if abs(times[name] - written) <= _SAME_RUN]


def _read(path: Path, reader: Callable[..., _T], *more: _Report) -> _T | None:
    try:
        return reader(path, *more) if path.is_file() and not path.is_symlink() else None
    except (OSError, ValueError, LookupError, TypeError, AttributeError, csv.Error):
        return None


def _report(path: Path) -> _Report | None:
    with path.open("rb") as file:
        if file.read(len(_START)) != _START:
            return None
        page = file.read().decode()
    opening, release = _OPENING.search(page), re.search(r"(?:by|with) pln_cl (0\.[12])\.0", page)
    if not (opening and release and page.endswith("</body>\n</html>\n")):
        return None
    table = page.rpartition("<h2>The files</h2>")[2]
    listed = [name for name in (*_HEADERS, "fit.pln") if f">{name}<" in table]
    return _Report(
        split_formula(html.unescape(opening[1]))[1],
        tuple(int(size.replace(",", "")) for size in opening.group(2, 3)),
        list(_OF_0_1) if release[1] == "0.1" else listed,
    )


def _is_fit(path: Path, report: _Report) -> bool:
    saved = archive.read(path, _NEWEST_FORMAT)[0]
    right = split_formula(saved["formula"]["formula"])[1]
    return (right, saved["data"]["counts"].shape) == (report.right, report.shape)


def _is_table(path: Path, report: _Report) -> bool:
    """Return whether a table has its header, and whole rows for every species or pair."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        header = file.readline()
        if not re.fullmatch(f"{_HEADERS[path.name]}{_TAXA}\n", header) or "\r" in header:
            return False
        width, widths = len(next(csv.reader([header]))), list(map(len, csv.reader(file)))
    p = report.shape[1]
    if header.startswith("species_1"):
        is_whole = len(widths) == p * (p - 1) // 2
    else:
        is_whole = path.name == "terms.csv" or len(widths) % p == 0
    return is_whole and set(widths) <= {width}
