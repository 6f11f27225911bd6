"""`update` gives the same forecast from new rows alone as from the whole record."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

SAVED = "out/tiny/forecaster.nc"

pytestmark = pytest.mark.usefixtures("no_pages")


def forecast(folder="out/tiny"):
    return pd.read_csv(f"{folder}/forecast.csv")


def test_rows_given_one_by_one_are_read_as_the_whole_record(bamcafe, configure, sst):
    """Alone, a row shows neither that it stands for its month, nor that -9.9 is a mark, nor what its comma means."""
    sst = sst.set_axis(sst.index + pd.Timedelta(days=14))
    sst.iloc[[5, 20, 40, -2]] = -9.9
    sst.iloc[-1] = 1.125
    lines = sst.to_csv(sep="\t", decimal=",", date_format="%d/%m/%Y").splitlines(keepends=True)
    Path("sst.csv").write_text("".join(lines[:-3]))
    bamcafe("forecast", "tiny.toml")
    Path("sst.csv").write_text("".join(lines))
    bamcafe("update", SAVED, "sst.csv", "--out", "whole")
    for text in (lines[0] + lines[-3], lines[0] + lines[-2], lines[-1]):
        Path("new.csv").write_text(text)
        bamcafe("update", SAVED, "new.csv")
    pd.testing.assert_frame_equal(forecast(), forecast("whole"))
    assert forecast()["valid_time"][0].startswith("2010-01")


def test_line_numbers_of_the_first_file_cut_off_no_new_rows(bamcafe, configure, sst):
    configure({"[data]": "[data]\nfirst_line = 4"})
    Path("sst.csv").write_text("Buoy 12\n\n" + sst[:-4].to_csv())
    bamcafe("forecast", "tiny.toml")
    Path("sst.csv").write_text("Buoy 12\n\n" + sst.to_csv())
    bamcafe("update", SAVED, "sst.csv", "--out", "whole")
    for folder, pieces in {"four": [sst[-4:]], "three and one": [sst[-4:-1], sst[-1:]]}.items():
        for number, piece in enumerate(pieces):
            piece.to_csv("new.csv")
            bamcafe("update", f"{folder}/forecaster.nc" if number else SAVED, "new.csv", "--out", folder)
        pd.testing.assert_frame_equal(forecast(folder), forecast("whole"))


def test_earlier_forecaster_is_kept_whole_or_not_at_all(bamcafe, configure, sst, contents, monkeypatch):
    def interrupted(source, target):
        Path(target).write_bytes(Path(source).read_bytes()[:100])
        raise KeyboardInterrupt

    sst[:-1].to_csv("sst.csv")
    bamcafe("forecast", "tiny.toml")
    before = contents("out/tiny")
    sst[-1:].assign(sst=36).to_csv("typo.csv")
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copy2", interrupted)
        bamcafe("update", SAVED, "typo.csv", status=130)
    assert contents("out/tiny") == before
    bamcafe("update", SAVED, "typo.csv")
    assert contents("out/tiny")["forecaster-before-2009-12-01.nc"] == before["forecaster.nc"]
