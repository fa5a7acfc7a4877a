"""Notice a column that was made by hand from others in the formula, such as a square.

The fit is right. But a comparison moves one variable and holds the others, which cannot be.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import orth

from pln_cl._formula.design import factor_codes, names_in
from pln_cl._formula.quoting import quoted
from pln_cl._utils.messages import warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import FormulaWarning

_MOST_VARIABLES, _MOST_SITES, _MOST_LEVELS = 25, 300, 6
_ROUNDING = 1e-4  # of the squares that the other variables leave, as after rounding to 3 digits
_TRANSFORMS = {
    "I({}**2)": np.square,
    "I({}**3)": lambda x: x**3,
    "log({})": np.log,
    "log1p({})": np.log1p,
    "sqrt({})": np.sqrt,
    "I(1 / {})": np.reciprocal,
}


def check_derived(info: patsy.DesignInfo, variables: dict[str, Any]) -> None:
    used = (name for name in names_in(factor_codes(info.terms)) if name in variables)
    columns = {name: variables[name] for name in used if isinstance(variables[name], pd.Series)}
    if not 1 < len(columns) <= _MOST_VARIABLES:
        return
    table = pd.DataFrame(columns)
    table = table.iloc[:: -(-len(table) // _MOST_SITES)]
    numbers = table.select_dtypes("number").astype(float)
    numbers, made = numbers.loc[:, np.isfinite(numbers).all()], dict[str, tuple[str, list[str]]]()
    for code, sources, values in _exact_candidates(numbers):
        for name in numbers.columns[np.isclose(numbers.T, values, 1e-9, 0).all(axis=1)]:
            is_curved = len(np.unique(values)) > 2 and not np.allclose(values, numbers[sources[0]])
            if is_curved and name not in sources and not made.keys() & set(sources):
                made.setdefault(name, (f"{code} in place of {quoted(name)}", sources))
    for code, sources, plain, more in _candidates(table, numbers):
        if numbers.empty or len(np.unique(plain, axis=0)) < 2 + plain.shape[1] + (
            len(sources) == 1
        ):
            continue
        before, after = (_left(numbers.to_numpy(), x) for x in (plain, np.hstack([plain, more])))
        is_made = (after < _ROUNDING * before) & (before > 1e-12 * numbers.var() * len(numbers))
        for name in (
            numbers.columns[is_made] if len(plain) > 5 + plain.shape[1] + more.shape[1] else ()
        ):
            is_new = name not in sources and not made.keys() & {name, *sources}
            if is_new and (advice := _advice(code, name, sources, numbers, plain, more)):
                made[name] = advice, sources
    for name, (advice, sources) in made.items():
        message = (
            f"{name!r} is made from {' and '.join(map(repr, sources))}, but the formula cannot "
            "know that. So contrasts and means would change one and hold the other, and be wrong. "
            f"Write {advice}."
        )
        warn(message, FormulaWarning, [name, *sources])


def _advice(
    code: str, name: str, sources: list[str], numbers: pd.DataFrame, plain: Array, more: Array
) -> str:
    """Return the term that leaves the others' coefficients as they are, if there is one.

    A power or a product keeps its origin: with (x - 90) * z, z's effect is the one at x = 90.
    """
    values, also = numbers[name].to_numpy(), ""
    columns = np.hstack([plain - plain.mean(axis=0), more - more.mean(axis=0)])
    scales = np.linalg.norm(columns, axis=0) + 1e-300
    coef = np.linalg.lstsq(columns / scales, values - values.mean(), rcond=None)[0] / scales
    low, high = np.split(coef, [plain.shape[1]])
    # Rounding of the column blurs its origin.
    blur = 1e-6 + 3 * np.std(values - columns @ coef) / np.std(more @ high)
    if power := re.search(r"\*\*(\d)\)$", code):
        x = numbers[sources[0]]
        origin = _origin(x, -low[-1] / (int(power[1]) * high[0]), blur)
        code = f"I(({_from(x, origin)})**{power[1]})" if origin else code
    elif len(sources) == 2:
        parts = {source: quoted(source) for source in sources}
        for place, x in ((j, numbers[x]) for j, x in enumerate(sources) if x in numbers):
            others = low[:-1] if place else low[1:]
            shift = -(others @ high) / (high @ high)
            if np.linalg.norm(others + shift * high) > blur * x.std() * np.linalg.norm(high):
                return ""  # each level has an origin of its own
            if _is_hinge(x, origin := _origin(x, shift, blur), values):
                return ""
            if origin:
                parts[x.name] = f"I({_from(x, origin)})"
                if sources[1 - place] not in numbers:  # or patsy gives each level a slope more
                    also = f", and {parts[x.name]} in place of {quoted(x.name)}"
        code = ":".join(parts.values())
    return f"{code} in place of {quoted(name)}{also}"


def _origin(x: pd.Series, shift: float, blur: float) -> float:
    """Return the simplest number that is about ``shift`` from the mean."""
    origin = float(x.mean() + shift)
    near = (0.0, *(round(origin, digits) for digits in range(15)))
    return next((value for value in near if abs(value - origin) <= blur * x.std()), origin)


def _from(x: pd.Series, origin: float) -> str:
    return f"{quoted(x.name)} {'-' if origin > 0 else '+'} {abs(origin):.15g}"


def _is_hinge(x: pd.Series, origin: float, values: Array) -> bool:
    """Return whether a column is flat on one side of the origin, as the time since an event is.

    Holding it gives the step at the event. A product would give one at the mean time, which is
    on one side only.
    """
    sides = (x < origin).to_numpy(), (x > origin).to_numpy()
    return any(x[side].nunique() > 1 and np.ptp(values[side]) == 0 for side in sides)


def _exact_candidates(numbers: pd.DataFrame) -> Iterator[tuple[str, list[str], Array]]:
    """Yield what only its own values give away: a square of three doses, and a ratio."""
    for name, x in numbers.items():
        yield f"I({quoted(name)}**2)", [name], np.square(x.to_numpy())
    for (one, x), (other, y) in itertools.permutations(numbers.items(), 2):
        # A product's factor is a ratio too. The derived column is the one with the most digits.
        if y.all() and _digits(x / y) > _digits(x):
            yield f"I({quoted(one)} / {quoted(other)})", [one, other], (x / y).to_numpy()


def _digits(values: pd.Series) -> int:
    return next((k for k in range(9) if np.allclose(values, values.round(k), 1e-12, 0)), 9)


def _candidates(
    table: pd.DataFrame, numbers: pd.DataFrame
) -> Iterator[tuple[str, list[str], Array, Array]]:
    """Yield a term's code, its variables, their own columns, and what the term adds to those."""
    own = {name: x.to_numpy()[:, None] for name, x in numbers.items()}
    for (code, transform), (name, x) in itertools.product(_TRANSFORMS.items(), own.items()):
        is_power = "**" in code
        with np.errstate(all="ignore"):
            more = transform(x - x.mean() * is_power)
        if np.isfinite(more).all():
            plain = np.hstack([x, (x - x.mean()) ** 2]) if "**3" in code else x
            yield code.format(quoted(name)), [name], plain, more
    for name, x in table.drop(columns=numbers.columns).items():
        if x.dtype.kind not in "fM" and x.nunique() <= _MOST_LEVELS:
            own[name] = pd.get_dummies(x).to_numpy(float)[:, 1:]
    for (one, x), (other, y) in itertools.combinations(own.items(), 2):
        product = ((x - x.mean(axis=0))[:, :, None] * (y - y.mean(axis=0))[:, None]).reshape(
            len(x), -1
        )
        yield f"{quoted(one)}:{quoted(other)}", [one, other], np.hstack([x, y]), product


def _left(values: Array, columns: Array) -> Array:
    """Return each of some columns' sums of squares, once others and a constant are taken out."""
    centred, values = columns - columns.mean(axis=0), values - values.mean(axis=0)
    basis = orth(centred / (np.linalg.norm(centred, axis=0) + 1e-300), 1e-10)
    return ((values - basis @ (basis.T @ values)) ** 2).sum(axis=0)
