"""mothur's shared and design files. Its taxonomies are plain tables with a column of lineages."""

from __future__ import annotations

import re

from pln_cl._io.cells import Grid, as_text
from pln_cl._io.formats import generic
from pln_cl._io.header import find_cells, known_header, row_names
from pln_cl._io.numbers import parse, typed
from pln_cl._io.study import Request, Study
from pln_cl._utils.messages import listing, warn
from pln_cl.exceptions import ReadingWarning

_SHARED = re.compile(r"label group num\w+ .+")
_HEADER = re.compile(
    r"^#?(groups?|samples?|names?|(sample.?)?id|mouse|subject|site) "
    r"| (treatments?|sets?|groups?|condition)$",
    re.IGNORECASE,
)


def read_shared(grid: Grid, request: Request) -> Study | None:
    top = known_header(grid, lambda start: _SHARED.fullmatch(" ".join(start)))
    if top is None:
        return None
    header, *body = list(grid.rows.values())[top:]
    labels = list(dict.fromkeys(as_text(row[0]) for row in body if row[0] != header[0]))
    if len(labels) > 1:
        raise ValueError(
            f"it is a mothur shared file with a table for each of the labels {listing(labels)}. "
            "Keep the rows of one, as make.shared does with label=."
        )
    cells = find_cells(grid, top)
    sites, counts = row_names(cells.iloc[:, 1], "the column Group"), cells.iloc[:, 3:]
    for line, stated in cells.iloc[:, 2].items():
        if parse(stated, ".") != counts.shape[1]:
            raise ValueError(
                f"line {line} gives {cells.columns[2]} as {stated}, but has {counts.shape[1]} "
                "counts. If you have added or removed OTUs, correct that column."
            )
    table = typed(counts, request.decimal, grid.separator).set_axis(sites)
    return Study(table, blanks=counts.to_numpy() == "")


def read_design(grid: Grid, request: Request) -> Study | None:
    """Read the older design file, which has no header. Only its name tells it from a table."""
    first, *body = grid.rows.values()
    if ".design" not in request.files.paths[0].suffixes or len(first) != 2:
        return None
    name, treatment = map(as_text, first)
    if first[1] not in [row[-1] for row in body]:
        if _HEADER.search(f"{name} {treatment}"):
            return None
        if not any(map(str.isdigit, name)):
            role = "the header" if name.islower() else "a sample"
            message = f"The first line, {name!r} and {treatment!r}, is taken as {role}."
            warn(message, ReadingWarning, [name])
            if name.islower():
                return None
    return generic.read(grid._replace(rows={0: ["group", "treatment"]} | grid.rows), request)
