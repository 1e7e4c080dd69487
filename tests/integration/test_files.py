"""Saved results, and restarts within one process."""

import os
import resource
import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from fenics_ldt.files import archive
from fenics_ldt.files.atomic import draft_of
from fenics_ldt.linalg.layout import NoiseBlock, NoiseLayout
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import brownian
from tests.support.processes import python

DATA = Path(__file__).parents[1] / "data"


@contextmanager
def full_disk(size):
    """Writes beyond `size` bytes fail, by the kernel's own limit."""
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_round_trip_with_and_without_the_model(reaction_estimate, tmp_path):
    path = tmp_path / "new folder" / "résultat [1].h5"
    reaction_estimate.save(path)
    bare = ldt.load(str(path))
    whole = ldt.load(path, problems.reaction())
    for loaded in (bare, whole):
        assert str(loaded) == str(reaction_estimate)
        assert loaded.probability(0.05, "tvedt") == reaction_estimate.probability(0.05, "tvedt")
    assert bare.versions["fenics_ldt"] == ldt.__version__
    assert whole.variance(0.5).dat.data_ro == approx(reaction_estimate.variance(0.5).dat.data_ro)
    with pytest.raises(ldt.ModelError, match="needs the model"):
        bare.state(0.5)


def test_format_version_1():
    model = brownian(lambda x: x[0] + x[1] ** 2 / 4, steps=3)
    estimate = ldt.load(DATA / "estimate_v1.h5", model)
    assert [(each.rate, each.prefactor) for each in estimate.instantons] == [approx((10, 0.25))] * 2
    assert abs(estimate.state(1)) == approx([2, 4])


def test_format_version_2():
    model = problems.brownian(ldt.MaxOf(ldt.MaxInTime(lambda x: x[0]), ldt.MinOf(lambda x: -x[0], lambda x: 9 * x[1])))
    estimate = ldt.load(DATA / "system_v2.h5", model)
    single = stats.norm.sf(5)
    assert estimate.probability(0.04) == approx(single * (2 + stats.norm.sf(5 / 9)), rel=5e-3)
    assert list(estimate.branches(0.04)) == [(0,), (1, 2)] and estimate.state() == approx([1, 0])
    spots = ldt.load(DATA / "spots_v2.h5")
    assert (spots.probability(0.05), spots.places(0.05)[0].point[0]) == approx((7.7468e-12, 0.5), rel=1e-2)
    assert ldt.load(DATA / "family_v2.h5").probability(0.04) == approx(3.72665e-6, rel=5e-3)


def test_format_version_1_with_a_random_field():
    with pytest.warns(ldt.AccuracyWarning, match="earlier random field"):
        estimate = ldt.load(DATA / "field_v1.h5", problems.field_model())
    assert estimate.state(1).dat.data_ro.max() >= estimate.z


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"steps": 400}, "entries"),
        ({"times": problems.grid(500) ** 1.01}, "`times` differ"),
        ({"sigma": [[1, 0], [0, 0.51]]}, "gives the observable"),
    ],
)
def test_another_model_is_refused(sde_estimate, tmp_path, changes, cause):
    sde_estimate.save(tmp_path / "a.h5")
    with pytest.raises(ldt.ModelError, match=f"another model.*{cause}"):
        ldt.load(tmp_path / "a.h5", problems.model_sde(**changes))


def test_a_model_that_differs_only_in_curvature_is_refused(tmp_path):
    ldt.estimate(brownian(lambda x: x[0] + x[1] ** 2 / 4), 1).save(tmp_path / "a.h5")
    with pytest.raises(ldt.ModelError, match="Hessian"):
        ldt.load(tmp_path / "a.h5", brownian(lambda x: x[0] + x[1] ** 2 / 8))


def test_damaged_foreign_and_newer_files_are_refused(sde_estimate, tmp_path):
    path = tmp_path / "a.h5"
    with pytest.raises(ldt.ModelError, match="no file"):
        ldt.load(path)
    sde_estimate.save(path)
    content = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(ldt.ModelError, match="upgrade"):
        ldt.load(path)
    for size in (0, 100, len(content) - 8):
        path.write_bytes(content[:size])
        with pytest.raises(ldt.ModelError, match="cut off"):
            ldt.load(path)
    h5py.File(path, "w").close()
    with pytest.raises(ldt.ModelError, match="not a fenics_ldt estimate"):
        ldt.load(path)


@pytest.mark.parametrize("size", [100, 50_000])
def test_a_failed_write_keeps_the_old_file(sde_estimate, tmp_path, size):
    path = tmp_path / "a.h5"
    sde_estimate.save(path)
    before = path.read_bytes()
    with ldt.quiet(), full_disk(size), pytest.raises(ldt.StorageError, match="free space"):
        sde_estimate.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_failed_restart_file_does_not_end_the_run(sde_estimate, tmp_path):
    with ldt.quiet(), full_disk(1000), pytest.warns(UserWarning, match="The run goes on"):
        estimate = ldt.estimate(sde_estimate.model, 3, output=tmp_path)
    assert estimate.prefactor == approx(sde_estimate.prefactor)


def test_more_eigenvalues_do_not_repeat_the_old_ones(sde_estimate, tmp_path):
    model = sde_estimate.model
    fresh = ldt.estimate(model, 3, eigenvalues=44)
    ldt.estimate(model, 3, eigenvalues=40, output=tmp_path).save(tmp_path / "a.h5")
    loaded = ldt.load(tmp_path / "a.h5", model)
    before = model.counts["Hessian actions"]
    assert loaded.extend(44).eigenvalues == approx(fresh.eigenvalues, abs=1e-9)
    assert model.counts["Hessian actions"] - before < 0.5 * fresh.counts["Hessian actions"]
    again = ldt.estimate(model, 3, eigenvalues=44, output=tmp_path)
    assert again.eigenvalues == approx(fresh.eigenvalues, abs=1e-9)
    assert again.counts["Hessian actions"] < 0.5 * fresh.counts["Hessian actions"]


def test_a_folder_of_another_model_is_refused(tmp_path):
    amplitude = fd.Constant(1.0)
    model = problems.model_sde(20, sigma=[[amplitude, 0], [0, 0.5]])
    for work in (ldt.estimate, ldt.monte_carlo):
        amplitude.assign(1)
        work(model, 1, output=tmp_path)
        amplitude.assign(1.001)
        with pytest.raises(ldt.ModelError, match="another model"):
            work(model, 1, output=tmp_path)


def test_paraview_export(reaction_estimate, tmp_path):
    reaction_estimate.write_paraview(tmp_path / "tube.pvd", [0.5, 1], variance=True)
    assert (tmp_path / "tube.pvd").read_text().count("<DataSet") == 2
    assert all(b'Name="variance"' in each.read_bytes() for each in tmp_path.rglob("*.vtu"))


def test_each_eigenvector_is_written_once(sde_estimate, tmp_path):
    estimate = ldt.estimate(sde_estimate.model, 3, eigenvalues=100, output=tmp_path)
    counts = []
    for path in sorted(tmp_path.rglob("spectrum-0*.h5")):
        with h5py.File(path) as file:
            counts += [len(file["vectors/0"])] if "vectors" in file else []
    assert sorted(counts) == [4, 48, 48]
    again = ldt.estimate(sde_estimate.model, 3, eigenvalues=100, output=tmp_path)
    assert again.counts["Hessian actions"] < 20
    assert again.fluctuation(99, 1) == approx(estimate.fluctuation(99, 1))


def test_a_restart_folder_of_format_version_1(tmp_path):
    shutil.copytree(DATA / "restart_v1", tmp_path / "restart")
    model = problems.model_sde(30)
    resumed, fresh = (ldt.estimate(model, 3, eigenvalues=8, starts=1, output=each) for each in (tmp_path, None))
    assert resumed.prefactor == approx(fresh.prefactor, rel=1e-9)
    assert resumed.counts["Hessian actions"] < fresh.counts["Hessian actions"] / 3
    more = ldt.estimate(model, 3, eigenvalues=10, output=tmp_path)
    assert more.eigenvalues == approx(fresh.extend(10).eigenvalues, abs=1e-8)
    before = model.counts["forward solves"]
    assert ldt.monte_carlo(model, 1, samples=5000, output=tmp_path) == ldt.monte_carlo(model, 1, samples=5000)
    assert model.counts["forward solves"] - before < 10


def test_only_a_dead_writer_s_draft_is_removed(sde_estimate, tmp_path):
    path = tmp_path / "a.h5"
    script = "import os, pathlib; from fenics_ldt.files.atomic import draft_of\n"
    python("-c", script + "with draft_of(pathlib.Path('a.h5')) as draft: draft.touch(); os._exit(0)", cwd=tmp_path)
    elsewhere = tmp_path / ".a.h5.0123abcd-7-01.partial"
    old = tmp_path / ".a.h5.0123abcd.partial"
    elsewhere.touch(), old.touch()
    os.utime(old, (0, 0))
    assert len(list(tmp_path.iterdir())) == 3
    with draft_of(path) as live:
        live.touch()
        sde_estimate.save(path)
        assert set(tmp_path.iterdir()) == {path, live, elsewhere}


def test_vectors_larger_than_one_piece(tmp_path):
    keys = np.random.default_rng(0).permutation(5000).astype(np.uint64)
    written, read = (NoiseLayout(fd.COMM_SELF, [NoiseBlock(1000, each)]) for each in (keys, np.sort(keys)))
    archive.write(tmp_path / "a.h5", "restart", {}, written, {"x": [written.vector(written.normal(1))]})
    with archive.Reader(tmp_path / "a.h5", "restart", fd.COMM_SELF) as file:
        assert np.array_equal(file.vectors("x", read)[0].array_r, read.normal(1))
