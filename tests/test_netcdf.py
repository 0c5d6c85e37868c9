"""An answer's `attrs["assumed"]` is a dict, and yet every answer can be written to NetCDF."""

import copy
import json
import pickle

import pytest
import xarray as xr

import pmc_markov as pmm
from tests.families import FAMILIES, fitted

ENGINES = {"scipy": "scipy", "h5netcdf": "h5netcdf", "netcdf4": "netCDF4"}


def written(answer, path, engine="scipy"):
    answer.to_netcdf(path, engine=engine)
    return xr.load_dataset(path, engine=engine)


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "simulator"])
def test_the_answers_of_every_family_are_written(family, tmp_path):
    answer = FAMILIES[family][2](fitted(family))
    back = written(answer, tmp_path / "answer.nc")
    xr.testing.assert_equal(back, answer)
    assert json.loads(back.attrs["assumed"]) == answer.attrs["assumed"]


@pytest.mark.parametrize("engine", ENGINES)
def test_whatever_is_made_from_an_answer_is_written(engine, tmp_path):
    pytest.importorskip(ENGINES[engine])
    fit = fitted("multistate")
    answer = fit.transition_probabilities(5)
    made = [
        answer.sel(source="well"),
        answer.mean("target", keep_attrs=True),
        xr.concat([answer, answer], "copy"),
        copy.deepcopy(answer),
        pickle.loads(pickle.dumps(answer)),
        fit.contrast("transition_probabilities", 5, at={"age": 70}, versus={"age": 60}),
        pmm.cost_effectiveness(
            fit, {"a": {}}, {}, {"ill": 1}, 5, initial={"well": 1}, draws=5
        ).draws,
    ]
    for dataset in made:
        text = written(dataset, tmp_path / "made.nc", engine).attrs["assumed"]
        assert json.loads(text)["site"] == "<b>north"


def test_the_attribute_is_still_a_dict():
    assumed = fitted("multistate").transition_probabilities(5, at={"age": 70}).attrs["assumed"]
    plain = {"site": "<b>north", "start": 0.0}
    assert isinstance(assumed, dict) and assumed == plain and assumed != {}
    assert assumed["start"] == 0 and "site" in assumed and "age" not in assumed
    assert dict(assumed.items()) == json.loads(json.dumps(assumed, indent=1)) == plain
