"""Write tables as CSV files."""

from __future__ import annotations

import codecs
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._kernel.text import lines
from pln_cl._report.naming import with_taxa
from pln_cl._results.display.render import spreadsheet_text

_LONG = 50_000  # rows, beyond which six digits save seconds and megabytes


def csv_bytes(table: pd.DataFrame, names: Mapping[Any, str]) -> bytes:
    """Return a table and its index. A byte-order mark makes Excel read any accents rightly."""
    flat = with_taxa(table, names).reset_index()
    numbers, codes, labels = [], [], list[list[bytes] | None]()
    for _, values in flat.items():
        if values.dtype.kind == "f":
            numbers.append(values.to_numpy(float, na_value=np.nan))
            labels.append(None)
        else:
            places, distinct = pd.factorize(values)
            codes.append(places + 1)  # a missing value has -1
            labels.append([b"", *map(_cell, distinct)])
    number_rows = np.array(numbers, float).reshape(len(numbers), len(flat))
    code_rows = np.array(codes, np.intp).reshape(len(codes), len(flat))
    header = b",".join(map(_cell, flat.columns))
    text = header + b"\n" + lines(number_rows, code_rows, labels, len(flat) > _LONG)
    return text if text.isascii() else codecs.BOM_UTF8 + text


def _cell(value: Any) -> bytes:
    text = spreadsheet_text(str(value))
    return ('"' + text.replace('"', '""') + '"' if re.search(r'[",\r\n]', text) else text).encode()
