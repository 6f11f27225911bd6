import html
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext.cli import forecasts, main

FILES = {"forecast.csv", "forecast.nc", "forecaster.nc", "report.html"}
TINY = {"members": 20, "lag": 4, "seed": 0, "recipe": bc.Recipe(epochs=1, window=4, hidden=4, residuals="validation")}
MODEL = bc.models.RechargeOscillator(dt=0.25)


def observed(sst):
    return bc.Observations(sst.rename(columns={"sst": "T"}), error_std=0.1)


def means(folder="out/tiny"):
    return xr.load_dataset(Path(folder, "forecast.nc"))["mean"].values.ravel()


def test_help_imports_neither_torch_nor_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "bamcafe_ext", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in result.stdout for name in ("demo", "forecast", "update", "hindcast", "experiment", "init"))
    imported = set(re.findall(r"\| +(\w+)", result.stderr))
    assert "typer" in imported
    assert not imported & {"torch", "matplotlib"}


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"bamcafe {bc.__version__}\n"


def test_files_table_and_report_hold_the_library_s_forecast(bamcafe, configure, sst, contents):
    Path("sst.csv").write_text(sst.to_csv() + "2010-01-01,-9999\n")
    configure(extra='[events.Warm]\nvariable = "T"\nabove = 0.25')
    result = bamcafe("forecast", "tiny.toml")
    expected = bc.Forecaster(MODEL, 3, **TINY).fit(observed(sst)).forecast()

    assert set(contents("out/tiny")) == FILES
    table = pd.read_csv("out/tiny/forecast.csv")
    assert ",".join(table) == "valid_time,lead,variable,mean,std,q05,q25,q50,q75,q95"
    assert table.iloc[:3, :3].values.tolist() == [
        ["2010-01-01", 1, "T"],
        ["2010-01-01", 1, "h"],
        ["2010-02-01", 2, "T"],
    ]
    summaries = [expected.mean(), expected.std(), *expected.quantile([0.05, 0.25, 0.5, 0.75, 0.95])]
    np.testing.assert_allclose(table.iloc[:, 3:].T, [each.values.ravel() for each in summaries], rtol=1e-12)
    chances = expected.probability(above=0.25).sel(variable="T").values
    np.testing.assert_array_equal(xr.load_dataset("out/tiny/forecast.nc")["probability"].sel(event="Warm"), chances)

    last = next(line for line in result.stdout.splitlines() if "2010-03" in line).split()
    assert float(last[2]) == pytest.approx(expected.mean().values[-1, 0], abs=0.005)  # printed to two decimals
    assert float(last[-1].strip("<>%")) == pytest.approx(100 * chances[-1], abs=1)
    assert result.stdout.endswith(f"Report: {Path('out/tiny/report.html')}\n")
    (warning,) = result.stderr.splitlines()
    page = html.unescape(Path("out/tiny/report.html").read_text(encoding="utf-8"))
    assert warning.startswith("Warning: The last")
    assert warning.removeprefix("Warning: ") in page
    assert all("Taken as missing: -9999" in text for text in (page, result.stdout))
    assert page.count("data:image/png") == 7
    assert {"Densities", "Recovered variables", "Diagnostics", "Sources", "Training"} < set(
        re.findall("<h2>(.*)</h2>", page)
    )


def test_users_text_stays_text(bamcafe, configure, sst, no_pixels):
    sst.rename(columns={"sst": "<b>=1+1"}).to_csv("sst.csv")
    title = r'title = "<script>[bold]x[/red] \u001b[31m"'
    extra = f'[report]\n{title}\nunits.T = "<i>$^$"\n[events."[/u]<u>"]\nvariable = "T"\nbelow = 0'
    configure({'"sst"': '"<b>=1+1"', "[observe.T]": '[observe."<s>"]\noperator.T = 1'}, extra)
    printed = bamcafe("forecast", "tiny.toml").stdout
    assert r"<script>[bold]x[/red] \x1b[31m" in printed
    assert "[/u]<u>" in printed
    page = Path("out/tiny/report.html").read_text(encoding="utf-8")
    for tag in ("<script>", "<b>", "<i>", "<u>", "<s>"):
        assert tag not in page
        assert html.escape(tag) in page


def test_misfit_is_a_plain_warning(bamcafe, configure, sst, no_pages):
    (sst + 300).to_csv("sst.csv")
    result = bamcafe("forecast", "tiny.toml")
    assert result.stderr.startswith("Warning: The innovations of 'T' are far larger")
    assert "UserWarning" not in result.stderr
    assert "the model is biased" in result.stdout


def test_results_are_replaced_only_on_success(bamcafe, configure, contents, monkeypatch, no_pages):
    Path("kept").mkdir()
    for name in (*FILES, "notes.txt"):
        Path("kept", name).write_text("mine")
    before = contents("kept")
    for changes, cause in (
        ({"leads = 3": 'leads = 100\nsource = "network"'}, "needs at least"),
        ({"dt = 0.25": "dt = 1\nparameters.damping_T = 1000"}, "finite|diverge"),
    ):
        configure(changes)
        assert re.search(cause, bamcafe("forecast", "tiny.toml", "--out", "kept", status=2).stderr)
        assert contents("kept") == before

    def fill_the_disk(report, folder):
        raise OSError(28, "No space left on device")

    configure()
    with monkeypatch.context() as patch:
        patch.setattr(forecasts, "write_report", fill_the_disk)
        assert "No space left" in bamcafe("forecast", "tiny.toml", "--out", "kept", status=2).stderr
    assert contents("kept").items() >= before.items()

    assert "Resumed" in bamcafe("forecast", "tiny.toml", "--out", "kept").stderr
    after = contents("kept")
    assert set(after) == set(before)
    assert [name for name in after if after[name] == b"mine"] == ["notes.txt"]


@pytest.mark.parametrize("command", [["forecast"], ["hindcast", "--train-until", "2006"]])
@pytest.mark.parametrize(
    ("out", "cause"),
    [("sst.csv", "not a folder"), ("sst.csv/a/b", "not a folder"), ("taken", "is a folder"), ("x" * 300, "too long")],
    ids=["file", "under a file", "folder for a file", "long"],
)
def test_wrong_folder_is_refused_before_any_work(bamcafe, configure, no_work, command, out, cause):
    Path("taken/report.html").mkdir(parents=True)
    assert cause in bamcafe(*command, "tiny.toml", "--out", out, status=2).stderr


def test_record_is_never_replaced_by_a_result(bamcafe, configure, no_work):
    Path("sst.csv").rename("forecast.csv")
    assert "is an input" in bamcafe("forecast", "tiny.toml", "--data", "forecast.csv", "--out", ".", status=2).stderr


def test_update_reads_as_the_first_run_did(bamcafe, configure, sst, contents, no_pixels):
    def write(rows):
        rows.mask(rows.index.to_series() == "2009-11-01", 5.0, axis=0).to_csv("sst.csv", date_format="%d/%m/%Y")

    write(sst[:-3])
    configure({"[data]": "[data]\nmissing = [5]\nlast_line = 118"}, '[events.Warm]\nvariable = "T"\nabove = 0')
    bamcafe("forecast", "tiny.toml")
    Path("tiny.toml").unlink()
    gappy = sst.drop(pd.Timestamp("2009-11-01"))
    expected = bc.Forecaster(MODEL, 3, **TINY).fit(observed(sst[:-3])).update(observed(gappy)).forecast().mean()

    write(sst)  # longer than last_line
    bamcafe("update", "out/tiny/forecaster.nc", "sst.csv", "--out", "whole")
    write(sst[-3:])  # too short to tell days from months
    result = bamcafe("update", "out/tiny/forecaster.nc", "sst.csv")
    for folder in ("whole", "out/tiny"):
        np.testing.assert_array_equal(means(folder), expected.values.ravel())
        assert set(contents(folder)) == FILES
    assert "Warm" in result.stdout
    assert "New observations" in Path("whole/report.html").read_text(encoding="utf-8")

    assert "no newer values" in bamcafe("update", "out/tiny/forecaster.nc", "sst.csv").stderr
    np.testing.assert_array_equal(means(), expected.values.ravel())
    assert "not a saved BAMCAFE forecaster" in bamcafe("update", "whole/forecast.nc", "sst.csv", status=2).stderr


@pytest.mark.parametrize("row", [-3, -1])
def test_a_typo_in_an_update_is_named_and_can_be_undone(bamcafe, configure, sst, no_pixels, row):
    configure()
    sst[:-3].to_csv("sst.csv")
    bamcafe("forecast", "tiny.toml")
    sst.to_csv("sst.csv")
    bamcafe("update", "out/tiny/forecaster.nc", "sst.csv", "--out", "clean")
    typo, day = sst.copy(), f"{sst.index[row]:%Y-%m-%d}"
    typo.iloc[row] = 36.0
    typo.to_csv("typo.csv")

    warning = " ".join(bamcafe("update", "out/tiny/forecaster.nc", "typo.csv").stderr.split())
    kept = f"out/tiny/forecaster-before-{day}.nc"
    assert f"'T' at {day}" in warning
    assert kept in warning
    assert not np.allclose(means(), means("clean"))
    bamcafe("update", kept, "sst.csv")
    np.testing.assert_array_equal(means(), means("clean"))


def test_gaps_in_an_unused_column_are_told_from_missing_observations(bamcafe, configure, sst, no_pixels):
    configure()
    for column, complete in (("other", True), (sst.columns[0], False)):
        table = sst.assign(other=1.0)
        table.loc[table.index[5], column] = np.nan
        table.to_csv("sst.csv")
        assert ("columns are complete" in " ".join(bamcafe("forecast", "tiny.toml").stdout.split())) == complete


def test_update_takes_a_forecaster_from_python(bamcafe, configure, sst, no_pixels):
    forecaster = bc.Forecaster(MODEL, 3, **TINY).fit(observed(sst[:-3]))
    forecaster.save("saved.nc")
    expected = forecaster.update(observed(sst)).forecast().mean().values.ravel()
    assert "--config" in bamcafe("update", "saved.nc", "sst.csv", status=2).stderr
    bamcafe("update", "saved.nc", "sst.csv", "--config", "tiny.toml", "--out", "configured")
    sst.rename(columns={"sst": "T"}).to_csv("named.csv")
    bamcafe("update", "saved.nc", "named.csv", "--out", "named")
    np.testing.assert_array_equal([means("configured"), means("named")], [expected, expected])


def test_hindcast_gives_the_library_s_scores_and_opens_with_the_verdict(bamcafe, configure, sst, contents, no_pixels):
    configure({"dt = 0.25": 'dt = 0.25\ncalibrate = ["noise_T"]'})
    printed = bamcafe("hindcast", "tiny.toml", "--train-until", "2006").stdout
    expected = bc.hindcast(MODEL, observed(sst), 3, train_until="2006", calibrate=["noise_T"], **TINY)
    assert set(contents("out/tiny-hindcast")) == {"scores.nc", "report.html"}
    xr.testing.assert_equal(xr.load_dataset("out/tiny-hindcast/scores.nc"), expected.scores)
    page = html.unescape(Path("out/tiny-hindcast/report.html").read_text(encoding="utf-8"))
    assert all(sentence in printed and sentence in page.split("<main>")[0] for sentence in expected.verdict)
    headings = re.findall("<h2>(.*)</h2>", page)
    assert headings[:5] == ["Skill by lead", "Sources", "Rank histograms", "Coverage", "Diagnostics"]
    assert "Calibration" in headings


@pytest.mark.parametrize(("time", "cause"), [("2030", "nothing to score"), ("1990", "train on"), ("soon", "has dates")])
def test_wrong_training_period_is_refused_before_any_work(bamcafe, configure, no_work, time, cause):
    assert cause in bamcafe("hindcast", "tiny.toml", "--train-until", time, status=2).stderr
