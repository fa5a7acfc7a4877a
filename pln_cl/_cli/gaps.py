"""``--missing``: the words and codes that stand for a gap among the covariates."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from pln_cl._inputs.groups import label_text
from pln_cl._io.numbers import parse, typed
from pln_cl._utils.messages import listing, suggestion, warn
from pln_cl.exceptions import LeftOutWarning, ReadingWarning


def with_gaps(
    data: pd.DataFrame, columns: Iterable[str], words: list[str], decimal: str | None
) -> pd.DataFrame:
    """Return the data with gaps for the words. A column that is then all numbers becomes one."""
    changed, found, seen = {}, {}, set[str]()
    for name in columns:
        column = data[name]
        texts = column.astype(object).map(label_text, na_action="ignore")
        numbers = {x: parse(x, decimal or ".") for x in (*texts.dropna().unique(), *words)}
        seen |= set(texts.dropna())
        is_gap = pd.Series(False, data.index)
        for word in words:
            alike = [
                x for x, y in numbers.items() if x == word or (y is not None and y == numbers[word])
            ]
            if (own := texts.isin(alike)).any():
                is_gap, found[word] = is_gap | own, True
        if is_gap.any():
            changed[name] = _retyped(column.mask(is_gap), decimal), is_gap.sum()
    if changed:
        counted = ", ".join(f"{name!r} ({n})" for name, (_, n) in changed.items())
        warn(f"Took {listing(found, 12)} as missing, in {counted}.", LeftOutWarning, changed)
    for word in (word for word in words if word not in found):
        hint = suggestion(word, seen)
        warn(f"--missing: no covariate holds {word!r}.{hint}", ReadingWarning, [word])
    return data.assign(**{name: column for name, (column, _) in changed.items()})


def _retyped(column: pd.Series, decimal: str | None) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype.kind != "O" or column.isna().all():
        return column
    cells = column.astype(object).map(str, na_action="ignore").fillna("").to_frame()
    again = typed(cells, decimal, None).iloc[:, 0]
    return again if again.dtype.kind in "if" else column
