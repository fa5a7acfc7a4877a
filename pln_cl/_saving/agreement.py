"""Check that a saved fit holds no code but its formula's, which is all that a reader is shown.

The fixed terms and the offsets are always read from the formula's text. The random terms' code is
stored, and is evaluated for new data; the terms' factors are quoted in advice. Nothing runs here.
"""

from __future__ import annotations

import patsy

from pln_cl._formula.design import factor_codes
from pln_cl._formula.random_terms import FIELDS, Written, split_random
from pln_cl._formula.random_values import possible_right_sides
from pln_cl._formula.responses import split_formula
from pln_cl._saving import schema


def check_code(saved: schema.Contents) -> None:
    """Raise ValueError if some stored code does not come from the formula."""
    formula, random = saved["formula"], saved["data"]["random"]
    if formula is None:
        _check_random(random, [])
        return
    if not set(formula["own_functions"]) <= set(FIELDS):
        raise ValueError("it names unknown kinds of random terms")
    right = split_formula(formula["formula"])[1]
    if random:  # format 1 had none, whatever its formula looks like today
        right, written = split_random(right, formula["own_functions"])
        _check_random(random, written)
    try:
        shown = factor_codes(patsy.ModelDesc.from_formula(right).rhs_termlist)
    except (patsy.PatsyError, SyntaxError) as error:
        raise ValueError("its formula cannot be read") from error
    stored = (code for term in saved["terms"] for code in term["factors"])
    if not set(map(_unspaced, stored)) <= set(map(_unspaced, shown)):
        raise ValueError("its terms disagree with its formula")


def _check_random(stored: list[schema.RandomTerm], written: list[Written]) -> None:
    if stored and not written and (groups := stored[0]["groups"]):
        written = [Written("groups", ["1"], groups["columns"])]  # the argument ``groups`` adds it
    if len(stored) != len(written) or not all(map(_agrees, stored, written)):
        raise ValueError("its random terms disagree with its formula")


def _agrees(stored: schema.RandomTerm, written: Written) -> bool:
    texts = {written.text}
    if written.parts == ["1"] and stored["groups"] is not None:
        texts.add(f"(1 | {stored['groups']['labels'].name})")  # from ``groups``, or format 2
    return (
        stored["kind"] == written.kind
        and stored["text"] in texts
        and stored["code"] in possible_right_sides(written)
    )


def _unspaced(code: str) -> str:
    """Return code without the spacing that patsy gives it, which may vary between versions."""
    return "".join(code.split())
