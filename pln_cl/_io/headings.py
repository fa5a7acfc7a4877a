"""Tell a heading over identifiers from an identifier, and from the name of a sample."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

import pandas as pd

from pln_cl._io.numbers import is_text
from pln_cl._utils.messages import listing, warn
from pln_cl.exceptions import ReadingWarning

_HEADING = re.compile(
    r"(gene|feature|symbol|locus|transcript|otu|asv|id|name)(id|name)?s?", re.IGNORECASE
)
_WORD = re.compile(r"[^\W_]+")
_PIECE = re.compile(r"[A-Z]+s?(?![a-z])|[A-Z]?[a-z]+")  # of camelCase too
_SPECIES = re.compile(
    r"(([a-z]?otu|asv|feature|gene|tax(a|on|onomy)?|species|spp?|clade|cluster|entrez|ncbi|tsn|row"
    r"|(geno|haplo|morpho|oligo|phylo|ribo|sero)type|(bar)?code|name|num(ber)?|index|id|key|mz)s?)+"
    r"|unnamed"
)
_NUMBERING = {"no", "nr", "x", "type", "bin"}  # samples are called so too


def is_heading(name: str, below: Sequence[str]) -> bool:
    """Return whether a cell heads the identifiers below it, and is not one of them."""
    words = _WORD.findall(name)
    if not has_heading_word(name):
        return not name
    if _HEADING.fullmatch(words[-1]):  # gene_id, but not thrL_gene over thrA_gene
        ending = name[name.rindex(words[-1]) - 1 :]
        return len(words) == 1 or not any(x.endswith(ending) for x in below)
    start = name[: name.index(words[0]) + len(words[0]) + 1]  # gene-thrL over gene-thrA
    return not (has_digit(name) or any(x.startswith(start) for x in below))


def may_be_header(name: str, numbers: Sequence[float], below: Sequence[str]) -> bool:
    """Return whether an unknown word and some numbers stand apart from HTSeq's sorted genes."""
    if has_digit(name) or has_heading_word(name) or len(set(numbers)) < len(numbers) or not below:
        return False
    is_out_of_order = len(below) > 2 and list(below) == sorted(below) and name > below[0]
    are_serial = {y - x for x, y in itertools.pairwise(numbers)} == {1}
    return is_out_of_order or (are_serial and all(map(has_digit, below)))


def warn_of_header(name: str, others: Sequence[str]) -> None:
    message = (
        f"Took the first line as the header, so the columns are called {listing(others, 3)}. "
        f"If {name!r} and those numbers are data, put a line with the columns' names above it."
    )
    warn(message, ReadingWarning, [name])


def holds_a_sample(name: str, texts: Sequence[str], second: str) -> bool:
    """Return whether a first column is numbers, with nothing to show that they are names."""
    if not name or any(map(is_text, texts)):
        return False
    if has_digit(name) and form(name) == form(second):
        return True
    # Whole words only: there is a "row" in marrow, and a "num" in jejunum.
    words = [x.lower() for x in _PIECE.findall(re.sub(r"\(.*\)", "", name))] or [""]
    known = [x for x in words if _SPECIES.fullmatch(x)]
    is_numbering = set(words) <= {*known, *_NUMBERING}
    if "id" in words or words[-1] in known or (known and is_numbering):
        return False
    steps = pd.to_numeric(pd.Series(texts), errors="coerce").diff()[1:]
    return not ((steps > 0) if is_numbering else (steps == 1)).all()


def has_heading_word(name: str) -> bool:
    return any(map(_HEADING.fullmatch, _WORD.findall(name)))


def has_digit(name: str) -> bool:
    return any(map(str.isdecimal, name))


def form(name: str) -> str:
    return re.sub(r"\d+", "", name)
