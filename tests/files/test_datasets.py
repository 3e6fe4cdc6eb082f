from importlib.resources import files

import pytest

import wemix

ROWS = {
    "apiclus2": 126,
    "apipop": 6194,
    "groceries": 40,
    "machines": 54,
    "orthodont": 108,
    "pixel": 102,
    "rail": 18,
    "sleepstudy": 180,
}


@pytest.mark.parametrize(("name", "rows"), ROWS.items())
def test_published_data_are_whole(name, rows):
    assert len(wemix.datasets.load(name)) == rows


def test_only_redistributable_data_ship_and_each_is_credited():
    assert set(wemix.datasets.names()) == {*ROWS, "two_level", "three_level", "four_level"}
    credits = files("wemix.datasets").joinpath("README.md").read_text(encoding="utf-8")
    assert [name for name in wemix.datasets.names() if f"`{name}`" not in credits] == []


def test_mistyped_name_gets_the_nearest():
    with pytest.raises(wemix.InputError, match="Did you mean 'sleepstudy'"):
        wemix.datasets.load("SleepStudie")
