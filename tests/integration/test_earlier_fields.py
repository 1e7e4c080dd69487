"""Files and restart folders that the releases wrote with their own random fields."""

import json
import shutil

import pytest

import fenics_ldt as ldt
from tests.data.earlier_fields import make
from tests.support.approx import approx
from tests.support.processes import ROOT

DATA = ROOT / "tests" / "data" / "earlier_fields"
FILES = [(release, name) for release, models in make.MODELS.items() for name in models]


def earlier_field():
    return pytest.warns(ldt.AccuracyWarning, match="earlier random field")


def expected(release, name):
    return approx(json.loads((DATA / release / "expected.json").read_text())[name], rel=1e-7, abs=1e-300)


@pytest.mark.parametrize(("release", "name"), FILES)
def test_a_file_opens_with_its_numbers_and_states(release, name, tmp_path):
    model = make.MODELS[release][name][0]()
    with earlier_field():
        loaded = ldt.load(DATA / release / f"{name}.h5", model)
    assert make.numbers(loaded) == expected(release, name)
    loaded.save(tmp_path / "again.h5")
    with earlier_field():
        assert ldt.load(tmp_path / "again.h5", model).rate == loaded.rate
    assert "earlier random field" in str(loaded)
    assert "earlier random field" in str(ldt.load(DATA / release / f"{name}.h5"))


@pytest.mark.parametrize("name", ["heat", "rod", "truncated_rod"])
def test_the_model_keeps_the_stated_field(name, tmp_path):
    build, z = make.MODELS["release_2"][name]
    model = build()
    with earlier_field():
        loaded = ldt.load(DATA / "release_2" / f"{name}.h5", model)
    fresh = ldt.estimate(build(), z, **make.OPTIONS)
    again = ldt.estimate(model, z, guess=loaded, **make.OPTIONS)
    assert again.rate == approx(fresh.rate)
    assert abs(again.rate / loaded.rate - 1) > 0.005
    assert make.numbers(loaded) == expected("release_2", name)
    again.save(tmp_path / "new.h5")
    assert "earlier" not in str(ldt.load(tmp_path / "new.h5", model))


def test_further_work_keeps_the_earlier_field():
    with earlier_field():
        loaded = ldt.load(DATA / "release_2" / "heat.h5", make.heat())
    assert loaded.extend(4).prefactor == approx(loaded.prefactor)
    sampled = ldt.importance_sampling(loaded, samples=300)
    assert sampled.probability == approx(loaded.probability() / loaded.step_factor, rel=3 * sampled.relative_error)


@pytest.mark.parametrize(("release", "name"), [("release_1", "heat"), ("release_2", "heat"), ("release_2", "rod")])
@pytest.mark.parametrize("killed", [False, True])
def test_a_restart_folder_goes_on(release, name, killed, tmp_path):
    build, z = make.MODELS[release][name]
    shutil.copytree(DATA / release / name, tmp_path, dirs_exist_ok=True)
    for path in tmp_path.rglob("spectrum*") if killed else ():
        path.unlink()
    for _ in range(2):
        with earlier_field():
            resumed = ldt.estimate(build(), z, output=tmp_path, **make.OPTIONS)
        found = make.numbers(resumed)
        if release == "release_1":  # It had no factor for the noise within the steps.
            found[1] /= resumed.step_factor
        assert found == expected(release, name)
    assert ldt.estimate(build(), 0.9 * z, output=tmp_path, **make.OPTIONS).field_version == 2


@pytest.mark.parametrize("release", make.MODELS)
def test_sweeps_and_samples_go_on(release, tmp_path):
    shutil.copytree(DATA / release / "questions", tmp_path, dirs_exist_ok=True)
    with earlier_field():
        assert make.questions(tmp_path) == expected(release, "questions")


def test_a_threshold_goes_on_with_the_field_of_its_folder(tmp_path):
    """Its levels depend on the field, so it cannot know its own tasks among the folder's."""
    shutil.copytree(DATA / "release_2" / "heat", tmp_path, dirs_exist_ok=True)
    with earlier_field():
        saved = ldt.load(DATA / "release_2" / "heat.h5", make.heat())
    with earlier_field():
        found = ldt.threshold(make.heat(), saved.probability(), output=tmp_path, **make.OPTIONS)
    assert found.z == approx(saved.z, rel=1e-4)


def test_a_sweep_with_a_further_level_mixes_no_fields(tmp_path):
    shutil.copytree(DATA / "release_2" / "questions", tmp_path, dirs_exist_ok=True)
    with earlier_field():
        levels = ldt.sweep(make.heat(), [1.3, 1.6, -1.3], output=tmp_path, **make.OPTIONS)
    assert [each.field_version for each in levels] == [1, 1, 1]
    assert levels[0].rate == approx(levels[2].rate)
