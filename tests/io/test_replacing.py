"""What a saved file keeps of the one that it replaces, and of its labels."""

import datetime
import os

import pandas as pd
import pytest
from dateutil import tz

from pln_cl._io import archive
from pln_cl._io.atomic import replacing


@pytest.mark.skipif(os.name == "nt", reason="Windows has no modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664, 0o444], ids=oct)
def test_the_mode_is_kept(write, mode):
    path = write("earlier")
    path.chmod(mode)
    with replacing(path) as temporary:
        archive.write(temporary, {"a": 1}, 1)
        assert temporary.stat().st_mode & 0o077 == 0
    assert (path.stat().st_mode & 0o777, archive.read(path, 1)[0]) == (mode, {"a": 1})


@pytest.mark.parametrize(
    "zone",
    [
        "Europe/Paris",
        tz.gettz("Europe/Paris"),
        tz.tzutc(),
        tz.tzlocal(),
        tz.tzoffset(None, 5400),
        datetime.timezone(datetime.timedelta(hours=-3)),
    ],
    ids=str,
)
def test_times_keep_their_zone(tmp_path, zone):
    try:
        times = pd.date_range("2021-01-01", periods=4, freq="60D", tz=zone, name="when")
    except AttributeError:
        pytest.skip("this pandas cannot use this dateutil's zone files")
    archive.write(tmp_path / "fit", {"index": times, "column": pd.Series(times)}, 1)
    found = archive.read(tmp_path / "fit", 1)[0]
    for values in found.values():
        assert [time.isoformat() for time in values] == [time.isoformat() for time in times]
    assert found["index"].name == "when"
