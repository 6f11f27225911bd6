import contextlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bamcafe_ext as bc
from bamcafe_ext.cli.configuration import schema
from bamcafe_ext.cli.configuration.setup import Setup
from bamcafe_ext.cli.configuration.syntax import MOST_BYTES, parse_toml
from bamcafe_ext.cli.records import read_record

DOCS = Path(__file__).parents[2] / "docs"
NAME = 'name = "RechargeOscillator"'
EVENT = '[events."Niño"]\nvariable = "T"\n'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("error_std", "error_sd", "observe.T.error_sd is not a known key. Did you mean 'error_std'?"),
        ("[forecast]", "[forcast]", "forcast is not a known key. Did you mean 'forecast'?"),
        ("members", "member", "forecast.member is not a known key. Did you mean 'members'?"),
        ("epochs", "epoch", "forecast.recipe.epoch is not a known key. Did you mean 'epochs'?"),
        ("[data]", '[data]\nsep = ";"', "data.sep is not a known key. Did you mean 'separator'?"),
        (NAME, f"{NAME}\nleads = 3", "model.leads is not a known key. It belongs under [forecast]."),
        (NAME, f"{NAME}\nfrequency = 1", "A parameter goes in model.parameters."),
        ("leads = 3", "", "forecast.leads is missing."),
        ("leads = 3", 'leads = "3"', "forecast.leads must be a number of steps, or a list of them, not '3'."),
        ("leads = 3", "leads = 0", "[forecast] leads must be at least 1"),
        ("members = 20", "members = 1", "[forecast] members must be at least 2"),
        ("members = 20", 'method = "sqr"', "Did you mean 'sqrt'?"),
        ("epochs = 1", "epochs = 0", "forecast.recipe: epochs must be at least 1"),
        ("recipe = {", 'recipe = "papr" # {', "Did you mean 'paper'?"),
        ("error_std = 0.1", "error_std = 0", "observe.T.error_std must be above zero"),
        ("error_std = 0.1", "error_std = nan", "observe.T.error_std must be a number"),
        ("error_std = 0.1", "error_std = true", "observe.T.error_std must be a number"),
        ("error_std = 0.1", 'error_std = "err"', "observe.T.error_std: the file has no column 'err'"),
        ('column = "sst"', 'column = "SST"', "the file has no column 'SST'. It has 'sst'. Did you mean 'sst'?"),
        ('column = "sst"', "column = 2", "observe.T.column is 2, but the columns of values run from 1 to 1."),
        ("[observe.T]", "[observe.t]", "observe.t: 't' is not a variable of the model (T, h). Did you mean 'T'?"),
        ("[observe.T]", "[observe]", "observe.column must be a table"),
        ("[observe.T]", "[observe.T]\noperator = { H = 1 }", "observe.T.operator: 'H' is not a variable"),
        ("[observe.T]", "[observe.T]\nerror_correlation = { h = 0.5 }", "'h' is not another observed table"),
        ("Oscillator", "Oscilator", "Did you mean 'RechargeOscillator'?"),
        (NAME, "", "[model] needs either drift"),
        (NAME, f"{NAME}\nspin_up = 3", "model.spin_up is for equations"),
        (NAME, f"{NAME}\nparameters.frequncy = 1", "model.parameters: 'frequncy' is not a parameter"),
        (NAME, f'{NAME}\ncalibrate = ["noise_t"]', "Did you mean 'noise_T'?"),
        (NAME, f"{NAME}\nbounds.frequency = [0, 1]", "model.bounds: 'frequency' is not in model.calibrate"),
        (NAME, f'{NAME}\ncalibrate = ["frequency"]\nbounds.frequency = [1, 2]', "leaves out the starting value"),
        (NAME, f'{NAME}\ncalibrate = ["frequency"]\nbounds.frequency = 1', "must be [lowest, highest]"),
        (NAME, 'drift.T = "-T^2"', "**"),
        (NAME, "drift.T = -a*T", "Put text and equations in quotes"),
        ('"sst.csv"', r'"C:\data\sst.csv"', "Put a path with backslashes in single quotes"),
        ('"sst.csv"', "“sst.csv”", "Use straight quotes"),
        ('"sst.csv"', '"absent.csv"', "There is no file 'absent.csv'"),
        ('path = "sst.csv"', "", "data.path is missing"),
        ("[data]", "[data]\ndayfirst = True", "Write true and false in lower case"),
        ("[data]", "[data]\ndayfirst = 1", "data.dayfirst must be true or false"),
        ("0.1", "0,1", "The decimal mark is a point"),
        ("[data]", f"{EVENT}[data]", "events.Niño has no threshold"),
        ("[data]", f"{EVENT}above = 1\nbelow = 0\n[data]", "nothing is above 1 and below 0"),
        ("[data]", '[report]\nunits.t = "K"\n[data]', "report.units: 't' is not a variable"),
    ],
)
def test_mistake_is_named_before_any_work(bamcafe, configure, no_work, old, new, message):
    configure({old: new})
    assert message in bamcafe("forecast", "tiny.toml", status=2).stderr
    assert not Path("out").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encoding_and_line_ends_change_nothing(encoding, line_end):
    text = '[report]\ntitle = """El Niño\nin °C"""  # ± 1\n'.replace("\n", line_end)
    assert parse_toml(text.encode(encoding)) == {"report": {"title": "El Niño\nin °C"}}


def test_legacy_code_page_is_read_with_a_warning():
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert parse_toml('title = "Niño"'.encode("cp1252")) == {"title": "Niño"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"#" * (MOST_BYTES + 1), "limit"),
        (b"a = " + b"[" * 5000, "nested|TOML"),
        (b"a" + b".a" * 100_000 + b" = 1", "dotted"),
        (b"a = " + b"9" * 10_000, "TOML"),
        (b"\x89HDF\r\n\x1a\n\x00\x00", "not a text file"),
        (b"date,sst\n2000-01,1\n", "bamcafe init"),
    ],
    ids=["long", "deep", "dotted", "digits", "binary", "record"],
)
def test_what_is_no_configuration_is_refused(content, message):
    with pytest.raises(ValueError, match=message):
        parse_toml(content)


KEYS = [(home.replace("NAME", "T"), key) for home, table in schema._HOMES.items() for key in table.known_keys()]
VALUES = st.recursive(
    st.one_of(st.booleans(), st.integers(-3, 50), st.floats(), st.sampled_from(["", "T", "h", "auto"]), st.dates()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["T", "frequency", ""]), inner),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.sampled_from(KEYS), VALUES, st.sampled_from([{"name": "RechargeOscillator"}, {"drift": {"T": "-T"}}]))
def test_any_value_of_any_key_is_taken_or_refused_with_a_value_error(place, value, model):
    tables = {"observe": {"T": {"error_std": 1}}, "model": dict(model), "forecast": {"leads": 2}}
    table = tables
    for name in place[0].split("."):
        table = table.setdefault(name, {})
    table[place[1]] = value
    with contextlib.suppress(ValueError):
        setup = Setup.of(Path("any.toml"), schema.Configuration.checked(tables))
        assert json.dumps(setup.identity(), default=str)


def test_keys_reach_the_model_and_the_forecaster(configure):
    equations = 'drift.T = "-a*T"\nnoise.T = 2\nparameters.a = 3\ninitial.T = [4, 5]\nspin_up = 6\ntime_unit = "day"'
    configure({NAME: equations, "seed = 0": "localization = false", "recipe = {": 'recipe = "paper" # {'})
    setup = Setup.load(Path("tiny.toml"), seed=7)
    expected = bc.Equations(
        {"T": "-a*T"}, {"T": 2}, {"a": 3}, initial={"T": (4, 5)}, spin_up=6, time_unit="day", dt=0.25
    )
    assert setup.model == expected
    recipe = bc.Recipe(base="paper")
    assert setup.arguments == {"leads": 3, "members": 20, "lag": 4, "localization": None, "seed": 7, "recipe": recipe}


def observations(tmp_path, table, tables):
    (tmp_path / "data.csv").write_text(table)
    (tmp_path / "a.toml").write_text(f'{tables}\n[model]\nname = "Lorenz96"\nsites = 12\n[forecast]\nleads = 1')
    setup = Setup.load(tmp_path / "a.toml")
    return read_record(tmp_path / "data.csv", setup.config, setup.model).obs


def test_columns_errors_weights_and_correlations_reach_the_observations(tmp_path):
    tables = """
    data = { missing = [7] }
    observe.u2 = { column = "b", error_std = "e" }
    observe.sum = { column = 1, error_std = 3, operator = { u1 = 1, u3 = -2 }, error_correlation = { u2 = 0.25 } }
    """
    obs = observations(tmp_path, "t,a,b,e\n0,1,2,0.5\n1,4,7,\n2,5,6,0.75\n", tables)
    np.testing.assert_array_equal(obs.data[["sum", "u2"]], [[1, 2], [4, np.nan], [5, 6]])
    np.testing.assert_array_equal(obs.error_std[["sum", "u2"]].iloc[[0, 2]], [[3, 0.5], [3, 0.75]])
    np.testing.assert_array_equal(obs.error_correlation, [[1, 0.25], [0.25, 1]])
    assert obs.operator == {"u2": {"u2": 1}, "sum": {"u1": 1, "u3": -2}}


@pytest.mark.parametrize("order", [1, -1])
def test_one_table_observes_a_ring_and_a_site_can_differ(tmp_path, order):
    tables = ['observe.u = { column = "g", error_std = 1 }', 'observe.u3 = { column = "other", error_std = 2 }']
    obs = observations(tmp_path, "t,g1,g3,g11,g13,other\n0,1,3,11,13,4\n1,1,3,11,13,4\n", "\n".join(tables[::order]))
    assert obs.data.iloc[0].to_dict() == {"u1": 1, "u3": 4, "u11": 11}
    assert obs.error_std.iloc[0].to_dict() == {"u1": 1, "u3": 2, "u11": 1}


def test_manual_lists_every_key_and_its_blocks_are_valid():
    page = (DOCS / "configuration.md").read_text(encoding="utf-8")
    assert [key for home, key in KEYS if home != "forecast.recipe" and f"`{key}`" not in page] == []
    least, *others = [parse_toml(block.encode()) for block in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    for block in others:
        assert schema.Configuration.checked(least | block).model_fields_set >= set(block)


def test_a_refusal_gives_its_advice_in_toml(bamcafe, configure):
    configure({NAME: 'drift.T = "log(T)"\nnoise.T = 1\ntime_unit = "month"'})
    refusal = bamcafe("forecast", "tiny.toml", status=2).stderr
    assert parse_toml(re.search(r"bounds\.x = \[.*?\]", refusal)[0].encode()) == {"bounds": {"x": [0, np.inf]}}
    assert "initial.x = [mean, std]" in refusal
