"""R's files: phyloseq, SummarizedExperiment, DADA2's tables, and plain matrices and data frames."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator

import pandas as pd

from pln_cl._io import r_values
from pln_cl._io.counts import COUNTS_NAME, count_table, holds_counts
from pln_cl._io.r_values import RValue
from pln_cl._io.study import Request, Study
from pln_cl._io.taxonomies import find_taxonomy
from pln_cl._io.unpacking import Refusal, damaged
from pln_cl._utils.messages import SEQUENCE, listing, warn
from pln_cl.exceptions import PLNWarning, ReadingWarning

_HOW = "sheet= in Python, or --sheet (--covariates-sheet for the covariates)"


def read(raw: bytes, request: Request) -> Study | pd.DataFrame:
    with damaged("R file"):
        objects = r_values.load(raw)
        parts = dict(part for name, value in objects.items() for part in _parts(name, value))
        if not parts:
            kinds = [(x.words("class") or [x.kind.lower()])[0] for x in objects.values()]
            raise Refusal(
                f"it holds R objects of the classes {listing(kinds)}, but no matrix, data frame, "
                "phyloseq or SummarizedExperiment. In R, save the counts with saveRDS."
            )
        value, assay = parts[_choose(parts, request)]
        if value.kind == "VEC" and assay is not None:
            return _gene_list(value, assay)
        if assay is not None:
            return _experiment(value, assay)
        if value.is_a("phyloseq"):
            return _phyloseq(value)
        if value.is_a("otu_table"):
            return Study(_counts(value.frame(), value.words("taxa_are_rows")[0]))
        frame = value.frame()
    for names, in_rows in ((frame.columns, False), (frame.index, True)):
        if all(SEQUENCE.fullmatch(str(name)) for name in names) and _is_numeric(frame):
            return Study(_counts(frame, in_rows))  # DADA2 names its variants by their sequences
    is_named = request.transpose or (request.index and not request.is_joined)
    if value.is_matrix and _is_unnamed(frame.index) and is_named:
        return frame.set_axis((frame.index + 1).map(str))  # its first column holds no names
    return frame


_Part = tuple[RValue, RValue | None]  # an object, and one of its assays if it has them


def _parts(name: str, value: RValue, depth: int = 0) -> Iterator[tuple[str, _Part]]:
    """Yield each table that can be chosen, under a name such as "object$assay"."""
    start = f"{name}$" if name else ""
    if (assays := value.slot("assays")) and value.slot("colData"):
        inner = assays.slot(".xData")  # before Bioconductor 3.10 they were in an environment
        stored = inner.items().get(".->data") if inner else assays.slot("data")
        for label, assay in (stored.items() if stored else {}).items():
            yield start + label, (value, assay)
    elif value.is_a("phyloseq") or value.is_matrix or value.is_frame:
        yield name, (value, None)
    elif value.kind == "VEC" and _is_gene_list(members := value.items()):
        yield name, (value, members["counts"])
    elif value.kind == "VEC" and depth < 2 and not (name and "call" in members):  # a fitted model
        for label, member in value.items().items():
            yield from _parts(start + label, member, depth + 1)


def _choose(parts: dict[str, _Part], request: Request) -> str:
    names, sheet = list(parts), request.sheet
    if sheet is not None and names != [""]:
        names = [sheet] if sheet in parts else [x for x in names if sheet in x.split("$")]
        if not names:
            raise Refusal(f"it has no {sheet!r}. Its tables are {listing(parts, 12)}.")
    if len(names) == 1:
        return names[0]
    best = names
    for clue in _clues(request.wanted):  # each narrows the choice, unless it would leave nothing
        if len(best) > 1:
            with warnings.catch_warnings():  # they are about tables that may not be taken
                warnings.simplefilter("ignore", PLNWarning)
                best = [name for name in best if clue(name, *parts[name])] or best
    if len(best) > 1:
        raise Refusal(f"it holds the tables {listing(names, 12)}. Choose one with {_HOW}.")
    others = [name for name in names if name != best[0]]
    message = (
        f"Took {best[0]!r} from the R file, which also holds {listing(others)}. To choose, give "
        f"{_HOW}."
    )
    warn(message, ReadingWarning, [*best, *others])
    return best[0]


def _clues(wanted: str) -> list[Callable[[str, RValue, RValue | None], bool]]:
    """Return the signs that a part is the wanted one, the surest first."""

    def is_study(name: str, value: RValue, assay: RValue | None) -> bool:
        return assay is not None or value.is_a("phyloseq")

    def is_called_counts(name: str, value: RValue, assay: RValue | None) -> bool:
        return COUNTS_NAME.fullmatch(name.split("$")[-1]) is not None

    def has_counts(name: str, value: RValue, assay: RValue | None) -> bool:
        table = assay or value.slot("otu_table") or value
        if not (table.is_matrix or table.is_frame):
            return False
        numbers = table.frame().select_dtypes("number")
        return not numbers.empty and holds_counts(numbers.to_numpy(dtype=float))

    def suits(name: str, value: RValue, assay: RValue | None) -> bool:
        if is_study(name, value, assay):
            return True
        has_lineages = find_taxonomy(frame := value.frame()) is not None
        return has_lineages if wanted == "lineages" else not (has_lineages or _is_numeric(frame))

    first = [] if wanted == "counts" else [suits]
    return [*first, is_study, is_called_counts, has_counts]


def _is_gene_list(members: dict[str, RValue]) -> bool:
    """Return whether a list is edgeR's, Rsubread's or tximport's, with genes in its rows."""
    if "counts" not in members or not members["counts"].is_matrix:
        return False
    is_edger = "samples" in members and "lib.size" in members["samples"].items()
    return is_edger or {"annotation", "targets"} <= {*members} or "countsFromAbundance" in members


def _gene_list(value: RValue, table: RValue) -> Study:
    counts, samples = _counts(table.frame(), True), value.items().get("samples")
    return Study(counts, covariates=samples.frame().set_axis(counts.index) if samples else None)


def _phyloseq(value: RValue) -> Study:
    table = value.slots["otu_table"]
    counts = _counts(table.frame(), table.words("taxa_are_rows")[0])
    samples, taxa = value.slot("sam_data"), value.slot("tax_table")
    covariates = samples.frame().reindex(counts.index) if samples else None
    about = taxa.frame().reindex(counts.columns) if taxa else None
    return Study(counts, covariates=covariates, about=about)


def _experiment(value: RValue, assay: RValue) -> Study:
    """Read a SummarizedExperiment. Use its own names: an assay's may be absent or out of date."""
    if not (assay.is_matrix or assay.is_frame):
        raise Refusal(
            f"its assay is a {listing(assay.words('class'))}, which only R can read. In R, replace "
            "it by as.matrix(assay(x)), and save the object again."
        )
    table, samples = assay.frame(), value.slots["colData"].frame()
    species = (
        value.words("NAMES")
        or value.words("rowRanges", "partitioning", "NAMES")
        or value.words("rowRanges", "ranges", "NAMES")
    )
    table = table.set_axis(species) if species else table
    table = table if _is_unnamed(samples.index) else table.set_axis(samples.index, axis=1)
    counts = _counts(table, True)
    about = value.slot("rowRanges", "elementMetadata") or value.slot("elementMetadata")
    covariates = samples.set_axis(counts.index)
    by_species = about.frame().set_axis(counts.columns) if about else None
    return Study(counts, covariates=covariates, about=by_species)


def _counts(frame: pd.DataFrame, species_in_rows: bool) -> pd.DataFrame:
    frame = frame.T if species_in_rows else frame
    sites, species = (names + 1 if _is_unnamed(names) else names for names in frame.axes)
    return count_table(frame.to_numpy(), sites, species)


def _is_unnamed(names: pd.Index) -> bool:
    return isinstance(names, pd.RangeIndex)


def _is_numeric(frame: pd.DataFrame) -> bool:
    return not frame.empty and all(dtype.kind in "if" for dtype in frame.dtypes)
