"""QIIME 2: artifacts, and metadata files with their comments and directives."""

from __future__ import annotations

import itertools
import re
import zipfile
from dataclasses import replace
from typing import Any

import pandas as pd

from pln_cl._io.cells import Grid, as_text
from pln_cl._io.formats import generic
from pln_cl._io.header import find_cells
from pln_cl._io.numbers import MISSING, may_be_a_list, not_numbers, parse
from pln_cl._io.study import Request, Study
from pln_cl._io.unpacking import Refusal, check_room, damaged
from pln_cl._utils.messages import listing, show, warn
from pln_cl.exceptions import LeftOutWarning

COUNTS, TAXONOMY = "FeatureTable[Frequency]", "FeatureData[Taxonomy]"
_SHARES = "FeatureTable[RelativeFrequency]"
_MEMBERS = {COUNTS: "feature-table.biom", _SHARES: "feature-table.biom", TAXONOMY: "taxonomy.tsv"}
_CONTENTS = {
    _SHARES: "proportions. Give the table that it was made from, or totals= (--totals)",
    "FeatureTable[PresenceAbsence]": "presences. Give the table that it was made from",
    "FeatureTable[Composition]": "counts plus a pseudocount. Give the table without it",
    TAXONOMY: "lineages. Give it to read_taxonomy or --taxonomy",
}
_HASH_IDS = {"#SampleID", "#Sample ID", "#OTUID", "#OTU ID"}
_ID = re.compile(r"((sample|feature)[ -]?)?id|sample_name", re.IGNORECASE)
_INSDC = ["not applicable", "missing", "not collected", "not provided", "restricted access"]


def payload(archive: zipfile.ZipFile, wanted: str, has_shares: bool) -> bytes:
    """Return the data file of an artifact of the wanted type. A table may also hold lineages."""
    with damaged("QIIME 2 artifact"):
        with archive.open(f"{artifact_root(archive)}/metadata.yaml") as file:
            about = file.read(2**16).decode()
        kind = re.findall(r"^type: *['\"]?([\w\[\]]+)", about, re.MULTILINE)[0]
        if kind not in (wanted, COUNTS, _SHARES * has_shares):
            holds = f" It holds {_CONTENTS[kind]}." if kind in _CONTENTS else ""
            raise Refusal(f"it is a QIIME 2 {kind}, and not a {wanted}.{holds}")
        member = archive.getinfo(f"{artifact_root(archive)}/data/{_MEMBERS[kind]}")
        check_room(2 * member.file_size)
        return archive.read(member)


def read_metadata(grid: Grid, request: Request) -> Study | None:
    """Read a file of covariates that has comments or directives, or leaves off empty cells."""
    firsts = {line: as_text(row[0]) for line, row in grid.rows.items()}
    hashed = [line for line, first in firsts.items() if first[:1] == "#" and first not in _HASH_IDS]
    directives = {firsts[n].lower(): n for n in hashed if firsts[n].lower().startswith("#q2:")}
    comments = set(hashed)
    rows = {line: row for line, row in grid.rows.items() if line not in comments}
    if len(rows) < 2 or request.transpose:
        return None
    # The directives stand right under the header, whatever is above it.
    top = max((n for n in rows if n < min(directives.values(), default=0)), default=min(rows))
    rows = {line: row for line, row in rows.items() if line >= top}
    header = rows[top]
    certain = bool(directives) or firsts[top].lower() in ("#sampleid", "#sample id", "sample-id")
    # Other tables have a column called id too, and may have names such as #12 in it.
    likely = grid.separator == "\t" and _ID.fullmatch(firsts[top]) and len(hashed) < len(rows)
    if not (certain or likely):
        return None
    remarks = [n for n in hashed if n > top and n not in directives.values()]
    _report_commented_out(grid, remarks, top)
    if directives or not _may_be_cut_short(list(rows.values()), certain):
        rows = {line: row + [""] * (len(header) - len(row)) for line, row in rows.items()}
    cells = find_cells(grid._replace(rows=rows), top=0)

    def directive(name: str) -> dict[str, str]:
        row = grid.rows[directives[name]] if name in directives else []
        pairs = zip(header[1:], row[1:], strict=False)
        return {as_text(column): as_text(value).lower() for column, value in pairs if column != ""}

    types, as_written = directive("#q2:types"), [cells.columns[0]] if certain else []
    for name, scheme in directive("#q2:missing").items():
        if scheme == "insdc:missing":
            cells[name] = cells[name].mask(cells[name].isin(_INSDC), "")
        elif scheme == "no-missing" and cells[name].isin(MISSING).any() and not types.get(name):
            types[name] = "categorical"
    may_have_codes = certain or firsts[top].lower() != "id" or _has_points(cells.iloc[:, 1:])
    if request.decimal is None and grid.separator == "\t" and may_have_codes:
        as_written += [x for x in _with_codes(cells.iloc[:, 1:], certain) if not types.get(x)]
    return _with_types(cells, types, as_written, grid.separator, request)


def _may_be_cut_short(rows: list[list[Any]], certain: bool) -> bool:
    """Return whether a short row may be damage, and not empty cells that were left off its end."""
    header, *body = rows
    cells = itertools.islice((cell for row in body for cell in row[1:]), 1000)
    if all(parse(cell, ".") is not None for cell in cells):
        return True
    complete = (row for row in body if len(row) == len(header))
    ends_in_numbers = all(parse(row[-1], ".") is not None for row in complete)
    return not certain and ends_in_numbers and len(body[-1]) < len(header)


def _with_codes(cells: pd.DataFrame, certain: bool) -> list[str]:
    """Return the columns in which a comma is text, as it always is to QIIME.

    Unless the file is ``certain`` to be QIIME's, that needs evidence: decimal points in other
    cells, or values that all look like lists, as 1,2 does.
    """
    distinct = list(map(str, pd.unique(cells.to_numpy().ravel())))
    commas = [x for x in distinct if "," in x and parse(x, ",") is not None]
    if not certain:
        commas = [x for x in commas if not re.fullmatch(r"\d{1,3},\d{3}", x)]  # thousands
    certain = certain or _has_points(cells)
    marked = cells.loc[:, cells.isin(commas).any()] if commas else {}
    codes = ((name, column[column.isin(commas)]) for name, column in marked.items())
    return [name for name, own in codes if certain or all(map(may_be_a_list, own))]


def _has_points(cells: pd.DataFrame) -> bool:
    distinct = map(str, pd.unique(cells.to_numpy().ravel()))
    return any(re.fullmatch(r"\d+\.\d\d?", cell) for cell in distinct)


def artifact_root(archive: zipfile.ZipFile) -> str | None:
    roots = (re.fullmatch(r"([^/]+)/metadata\.yaml", name) for name in archive.namelist())
    return next((root[1] for root in roots if root), None)


def _report_commented_out(grid: Grid, comments: list[int], top: int) -> None:
    def width(row: list[Any]) -> int:
        return len(row) - row.count("")

    samples = [grid.rows[n][0] for n in comments if width(grid.rows[n]) == width(grid.rows[top])]
    if samples:
        message = f"Left out the rows {listing(samples)}: in QIIME's metadata, # starts a comment."
        warn(message, LeftOutWarning, samples)


def _with_types(
    cells: pd.DataFrame,
    types: dict[str, str],
    as_written: list[str],
    separator: str | None,
    request: Request,
) -> Study:
    for name, kind in types.items():
        if kind not in ("", "numeric", "categorical"):
            raise ValueError(
                f"#q2:types gives {name!r} the type {kind!r}. Write numeric or categorical."
            )
    factors = [name for name, kind in types.items() if kind == "categorical"]
    is_named = request.index or cells.columns[0] == ""
    texts = [x for x in (*as_written, *factors) if not (is_named and x == cells.columns[0])]
    study = generic.from_cells(cells, separator, request, texts)
    table = study.table.copy()
    for name in factors:
        words = table[name]
        codes = [parse(word, ".") for word in words.dropna().unique()]
        numbered = any(code is not None and code == code for code in codes)
        table[name] = words.astype(pd.CategoricalDtype(_in_order(words))) if numbered else words
    for name in (name for name, kind in types.items() if kind == "numeric"):
        if table[name].dtype.kind not in "if":
            wrong = not_numbers(cells[name])
            raise ValueError(
                f"#q2:types says that {name!r} is numeric, but line {wrong.index[0]} has "
                f"{show(wrong.iloc[0])}. Leave a missing value empty."
            )
    assert study.blanks is not None
    return replace(study, table=table, blanks=study.blanks & ~table.columns.isin(texts))


def _in_order(words: pd.Series) -> list[str]:
    """Return the levels, with 2 before 10."""
    return sorted(words.dropna().unique(), key=lambda w: (not w.isdecimal(), w.zfill(20), w))
