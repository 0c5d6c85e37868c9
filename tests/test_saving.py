"""Saved fits: old ones open, bad ones are named, and none runs code."""

import dataclasses
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest

import pmc_markov as pmm
from tests.families import FAMILIES, SAVED_KINDS
from tests.fixtures.record import answers

SAVED = sorted((Path(__file__).parent / "fixtures").glob("v*/*.fit"))
# Their recorded answers were simulated with other methods for normals and large counts.
REDRAWN = ("state_space", "towns")


def test_there_are_fits_from_both_pymc_versions():
    assert {(f, v) for f in SAVED_KINDS for v in "56"} == {
        (p.stem.split("-")[0], p.stem[-1]) for p in SAVED
    }


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_released_files_give_their_answers(path):
    family = path.stem.split("-")[0]
    recorded = json.loads(path.with_suffix(".json").read_text())
    ours = answers(pmm.load(path), family)
    np.testing.assert_allclose(ours["summary"], recorded["summary"], rtol=1e-9)
    if family not in REDRAWN:
        np.testing.assert_allclose(ours["question"], recorded["question"], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    "path", [p for p in SAVED if p.stem.startswith(REDRAWN)], ids=lambda p: p.stem
)
def test_released_files_simulate_as_they_did(path):
    family, fit = path.stem.split("-")[0], pmm.load(path)
    # The model is whole: with one seed it is exactly the model that was fitted.
    rebuilt, original = fit.model, SAVED_KINDS[family][0]()
    assert rebuilt.log_likelihood(fit.params, 200, 1) == original.log_likelihood(fit.params, 200, 1)

    # The recorded answer is like those of other seeds.
    recorded, others = json.loads(path.with_suffix(".json").read_text())["question"], []
    for seed in range(10):
        record = dataclasses.replace(
            fit._record, filtering=fit._record.filtering._replace(seed=seed)
        )
        others.append(answers(type(fit)(fit.model, record), family)["question"])
    error = np.abs(recorded - np.mean(others, axis=0))
    assert (error <= 4 * np.std(others, axis=0, ddof=1)).all()


def edited(family, tmp_path, old, new):
    source = next(p for p in SAVED if p.stem.startswith(f"{family}-fit"))
    path = tmp_path / "edited.fit"
    with zipfile.ZipFile(source) as before, zipfile.ZipFile(path, "w") as after:
        assert old in before.read("fit.json").decode()
        for name in before.namelist():
            after.writestr(
                name,
                before.read(name).decode().replace(old, new)
                if name == "fit.json"
                else before.read(name),
            )
    return path


@pytest.mark.parametrize(
    "family, old", [("multistate", "center(age)"), ("compartment", "beta * I / N")]
)
def test_code_in_a_file_is_refused(family, old, tmp_path):
    marker = tmp_path / "ran"
    with pytest.raises(pmm.DataError, match="not allowed"):
        pmm.load(edited(family, tmp_path, old, f"I(open('{marker}', 'w'))"))
    assert not marker.exists()


def test_bad_files_are_named(tmp_path):
    whole, path = SAVED[0].read_bytes(), tmp_path / "bad.fit"
    with pytest.raises(pmm.DataError, match="bad.fit"):
        pmm.load(path)
    for content in (b"", b"a,b\n1,2\n", whole[:-30], whole[:200] + bytes(50) + whole[250:]):
        path.write_bytes(content)
        with pytest.raises(pmm.DataError, match=re.escape(str(path))):
            pmm.load(path)
    with pytest.raises(pmm.DataError, match="version 99.*Upgrade"):
        pmm.load(edited("cycle", tmp_path, '"version": 1', '"version": 99'))


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    fit, path = pmm.load(SAVED[0]), tmp_path / "fit"
    path.write_text("old")

    def full(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_screen_that_was_not_saved_is_missed(tmp_path):
    model = FAMILIES["simulator"][0]()
    model.fit(budget=600, keep=lambda run: run[-1] > 2).save(tmp_path / "fit")
    with pytest.warns(pmm.DataWarning, match="keep was not saved"):
        pmm.load(tmp_path / "fit", model=model).plausible(5)


def test_a_simulator_must_be_handed_back():
    path = next(p for p in SAVED if p.stem.startswith("simulator"))
    with pytest.raises(pmm.ModelError, match="model="):
        pmm.load(path).plausible(5)
    assert len(pmm.load(path, model=FAMILIES["simulator"][0]()).plausible(5)) == 5
    with pytest.raises(pmm.ModelError, match="not the SimulatorModel"):
        pmm.load(path, model=FAMILIES["cycle"][0]())


def test_saving_over_a_private_file_keeps_it_private(tmp_path):
    fit, path = pmm.CycleModel([[80, 20], [15, 85]], 3).fit(), tmp_path / "fit"
    fit.save(path)
    path.chmod(0o600)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == 0o600
