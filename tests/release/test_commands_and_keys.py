"""Scripts and configurations written for release 1 keep running."""

import pytest
import typer
from typer.testing import CliRunner

from bamcafe_ext.cli.app import app

# The arguments in their order, and then the options. A ! marks what must be given.
COMMANDS = {
    "demo": "--out --seed",
    "forecast": "CONFIG! --data --out --seed --scheduler",
    "update": "FORECASTER! DATA! --out --config",
    "hindcast": "CONFIG! --train-until! --data --out --seed --scheduler",
    "experiment": "NAME! --out --seed --recipe --leads --reduced --scheduler",
    "inspect": "DATA! --set",
    "init": "DATA! --set",
}

EVERY_KEY = """
[data]
path = "absent.csv"
format = "text"
encoding = "utf-8"
separator = ";"
decimal = ","
thousands = "."
sheet = 1
header = 1
first_line = 2
last_line = 9
layout = "columns"
names = ["date", "a", "b"]
columns = ["a", "b"]
time = "date"
time_format = "%d/%m/%y"
dayfirst = true
first_year = 1950
monthly = true
missing = [-1]

[observe]
u1 = { column = "a", error_std = 0.1 }
total = { column = 2, error_std = "a", operator = { u2 = 1, u3 = 1 }, error_correlation = { u1 = 0.3 } }

[model]
MODEL
sites = 4
dt = 0.1
time_unit = "month"
parameters = { forcing = 1 }
calibrate = ["forcing"]
bounds = { forcing = [0, inf] }

[forecast]
leads = [1, 3]
variables = ["u1", "u2", "u3", "u4"]
seed = 0
components = 5
step = 1
threads = 1
members = 10
lag = 2
trajectories = 5
method = "sqrt"
inflation = 1.01
localization = false
taper = "gaspari-cohn"
x0 = [0, 0, 0, 0]
dt = 0.05
scheme = "euler"
dtype = "float32"

[forecast.recipe]
base = "auto"
window = 3
hidden = 3
epochs = 1
learning_rate = 0.01
batch_size = 8
train_on = "samples"
residuals = "folds"
folds = 2
inputs = "filtered"
neighbours = 1
calendar = false
spread = "constant"

[report]
title = "Outlook"
units = { u = "m/s" }
variables = ["u1"]

[events]
Calm = { variable = "u1", above = -1, below = 1 }
"""
MODELS = {
    "built in": 'name = "Lorenz96"',
    "typed": 'drift = { u = "forcing - u" }\nnoise = { u = 1 }\ninitial = { u = [0, 1] }\nspin_up = 1',
}


@pytest.mark.parametrize("name", COMMANDS)
def test_command_keeps_its_arguments_and_options(name):
    released, now = COMMANDS[name].split(), typer.main.get_command(app).commands[name].params
    arguments = [each.metavar for each in now if each.param_type_name == "argument"]
    in_order = [word.rstrip("!") for word in released if word.isupper()]
    assert arguments[: len(in_order)] == in_order
    assert {word.rstrip("!") for word in released} <= {*arguments, *(flag for each in now for flag in each.opts)}
    required = [each.metavar if each.param_type_name == "argument" else each.opts[0] for each in now if each.required]
    assert {f"{word}!" for word in required} <= set(released)


@pytest.mark.parametrize("flag", ["--version", "--help", "-h"])
def test_program_keeps_its_own_flags(flag):
    assert CliRunner().invoke(app, [flag]).exit_code == 0


@pytest.mark.parametrize("model", MODELS)
def test_configuration_keeps_its_keys(tmp_path, model):
    """A configuration is checked whole before its record is opened, so the absent record must be the only fault."""

    def complaint(text):
        (tmp_path / "all.toml").write_text(text)
        result = CliRunner().invoke(app, ["forecast", f"{tmp_path}/all.toml", "--out", f"{tmp_path}/out"])
        assert result.exit_code == 2
        return " ".join(result.stderr.split())

    text = EVERY_KEY.replace("MODEL", MODELS[model])
    assert "There is no file" in complaint(text)
    assert "not a known key" in complaint(text.replace("taper", "tapir"))
