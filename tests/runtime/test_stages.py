import numpy as np
import pytest
import xarray as xr

from bamcafe_ext._runtime.stages import Stages


def dataset():
    return xr.Dataset({"x": ("variable", np.array([1.5, np.nan], np.float32))}, {"variable": ["a", "b"]}, {"seed": 3})


def never():
    pytest.fail("a finished stage was computed again")


def test_a_finished_stage_is_read_back_with_its_time(tmp_path):
    first, second = Stages(tmp_path / "new" / "folder"), Stages(tmp_path / "new" / "folder")
    first.dataset("free run", dataset)
    xr.testing.assert_identical(second.dataset("free run", never), dataset())
    assert second.seconds == first.seconds
    assert (first.resumed, second.resumed) == ([], ["free run"])


def test_without_a_folder_nothing_is_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stages = Stages(None)
    stages.dataset("one", dataset)
    assert not stages.dataset("one", xr.Dataset)
    assert not list(tmp_path.iterdir())


def test_a_stage_that_fails_leaves_only_the_earlier_ones(tmp_path):
    stages = Stages(tmp_path)
    stages.dataset("one", dataset)
    before = set(tmp_path.iterdir())
    with pytest.raises(ZeroDivisionError):
        stages.dataset("two", lambda: 1 / 0)
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize("kept", [0, 200])
def test_a_file_that_is_cut_short_is_computed_again(tmp_path, kept):
    Stages(tmp_path).dataset("one", dataset)
    (path,) = tmp_path.glob("*.nc")
    path.write_bytes(path.read_bytes()[:kept])
    xr.testing.assert_identical(Stages(tmp_path).dataset("one", dataset), dataset())
    xr.testing.assert_identical(Stages(tmp_path).dataset("one", never), dataset())


def test_unusual_names_get_files_of_their_own_inside_the_folder(tmp_path):
    names = ["a/b", "../c", "v1.1", "v1.2"]
    for name in names:
        Stages(tmp_path / "stages").dataset(name, lambda name=name: xr.Dataset(attrs={"name": name}))
    assert [Stages(tmp_path / "stages").dataset(name, never).attrs["name"] for name in names] == names
    assert [path.name for path in tmp_path.iterdir()] == ["stages"]


def test_a_forecaster_is_kept_by_its_own_save_and_load(tmp_path):
    class Fitted:
        def save(self, path):
            path.write_text("weights")

    assert isinstance(Stages(tmp_path).forecaster("fit", Fitted, never), Fitted)
    assert Stages(tmp_path).forecaster("fit", never, lambda path: path.read_text()) == "weights"
