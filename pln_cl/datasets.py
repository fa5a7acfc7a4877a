"""Example tables."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

__all__ = ["load_barents", "load_oaks"]

_BARENTS_FILE = "barents.rda"
_BARENTS_URL = (
    "https://raw.githubusercontent.com/PLN-team/PLNmodels/"
    "7ca409011ead33299d41512587a26927e04d63c4/data/barents.rda"
)
_BARENTS_SHA256 = "54d2bb7bf8c31cf65e61fd6b5d2d9a090c7e2ffc3a1fea80d25d2cb84508793f"
_TIMEOUT = 15.0  # seconds without an answer


def load_oaks() -> pd.DataFrame:
    """Return the bacteria and fungi on 116 oak leaves. The table is bundled.

    Returns
    -------
    DataFrame
        The covariates ``tree`` (its susceptibility to powdery mildew), ``distTOground`` and
        ``orientation``; the sequencing depths ``bacterial_reads`` and ``fungal_reads``; then 66
        bacterial taxa, ``b_OTU_1045`` to ``b_OTU_98``, and 48 fungal ones, ``f_OTU_1`` to the
        mildew ``E_alphitoides``.

    References
    ----------
    Jakuschkin et al. (2016), Microbial Ecology 72, 870-880, doi:10.1007/s00248-016-0777-x.
    """
    package = Path(__file__).parent
    # A wheel carries the checkout's datasets/ folder inside the package.
    folder = package / "_data" if (package / "_data").is_dir() else package.parent / "datasets"
    return pd.read_csv(folder / "oaks.csv")


def load_barents() -> pd.DataFrame:
    """Return the counts of 30 fish species at 89 stations in the Barents Sea.

    The file is looked for in the folder that the environment variable ``PLN_CL_DATA`` names.
    Otherwise it is downloaded once from R's PLNmodels, and cached. Its hash is always checked.

    Returns
    -------
    DataFrame
        ``site``, ``Latitude``, ``Longitude``, ``Depth``, ``Temperature``, ``Effort``, then the
        species, ``Re_hi`` to ``Tr_spp``.

    Raises
    ------
    OSError
        If the file is neither there nor can be downloaded. The message says where to put it.

    References
    ----------
    Fossheim, Nilssen and Aschan (2006), doi:10.1080/17451000600815698.
    """
    import rdata

    # rdata's own constructor fails on the data frame's matrix columns, so keep them as they are.
    as_is: Any = {"data.frame": lambda columns, attributes: columns}
    table = rdata.read_rda(_barents_path(), constructor_dict=as_is)["barents"]
    abundance = table["Abundance"]
    species = [str(name) for name in abundance.coords[abundance.dims[1]].values]
    counts = pd.DataFrame(np.asarray(abundance, dtype=np.int64), columns=species)
    covariates = pd.DataFrame({"site": np.arange(1, len(counts) + 1)})
    for name in ("Latitude", "Longitude", "Depth", "Temperature"):
        covariates[name] = np.asarray(table[name])
    covariates["Effort"] = np.asarray(table["Offset"])[:, 0]
    return covariates.astype({"Depth": "int64", "Effort": "int64"}).join(counts)


def _barents_path() -> Path:
    import pooch

    folder = os.environ.get("PLN_CL_DATA")
    if folder and (local := Path(folder, _BARENTS_FILE).expanduser()).is_file():
        if pooch.file_hash(local) != _BARENTS_SHA256:
            raise ValueError(f"{local} has the wrong SHA-256 hash. Replace it with {_BARENTS_URL}.")
        return local
    cache = Path(pooch.os_cache("pln_cl"))
    try:
        known, download = f"sha256:{_BARENTS_SHA256}", pooch.HTTPDownloader(timeout=_TIMEOUT)
        return Path(pooch.retrieve(_BARENTS_URL, known, _BARENTS_FILE, cache, downloader=download))
    except (OSError, ValueError) as error:
        cause = "timed out" if "timed out" in str(error) else "failed"
        cause = "had the wrong hash" if isinstance(error, ValueError) else cause
        raise OSError(
            f"The download of the Barents table {cause}. Get {_BARENTS_URL} by other means, and "
            f"put it in {cache}, or in a folder that the environment variable PLN_CL_DATA names."
        ) from error
