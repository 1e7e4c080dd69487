"""Sweeps on a block of columns, against one column at a time."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc

import fenics_ldt as ldt
from fenics_ldt.models.block_sampler import BlockSampler
from fenics_ldt.support.options import type_works
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import constrained, multiplicative, random_start

DEVICE = {"mat_type": "aijviennacl", "vec_type": "viennacl", "ksp_type": "gmres", "pc_type": "none"}
MODELS = {
    "midpoint": problems.reaction,
    "imex under Revolve": lambda: problems.reaction(imex=True, snapshots=2),
    "mumps": lambda: problems.reaction(solver_parameters={"pc_factor_mat_solver_type": "mumps"}),
    "gmres": lambda: problems.reaction(solver_parameters={"ksp_type": "gmres", "pc_type": "ilu"}),
    "field": problems.field_model,
    "random start": random_start,
    "multiplicative": multiplicative,
    "constrained": constrained,
}


def assert_blocks_agree(model):
    directions = [model.layout.vector(model.layout.normal(index)) for index in range(3)]
    with model.session():
        point = model.at(0.3 * directions[0])
        instants = [model.grid.instant(model.times[-1] * share) for share in (0, 0.45, 1)]
        pairs = zip(point.hessians(directions), model.tangents(point, instants, directions), strict=True)
        for direction, (image, tangents) in zip(directions, list(pairs), strict=True):
            assert image.array_r == approx(point.hessian(direction).array_r, rel=1e-8, abs=1e-10)
            assert np.array(tangents) == approx(np.array(model.tangent(point, instants, direction)), rel=1e-8, abs=1e-9)
        assert model.block_width() >= 3


@pytest.mark.parametrize("name", MODELS)
def test_hessian_actions_and_tangents(name):
    assert_blocks_agree(MODELS[name]())


def test_samples_share_their_solves_and_fail_alone():
    parts = problems.reaction_parts(fd.UnitSquareMesh(6, 6), imex=True)
    start = ldt.MaternNoise(parts["u"].function_space(), length_scale=0.5, smoothness=3)
    for model in (
        constrained(),
        ldt.SPDE(**parts, running=parts["observable"], initial_noise=start, times=[0, 0.1, 0.3]),
    ):
        with model.session():
            sampler = model.sampler()
            noises = 0.3 * sampler.draw(0, 1)
            expected = [model.value(model.layout.vector(each)) for each in noises.T]
            noises[:, 2] *= 1e200
            values = sampler.values(noises)
        assert isinstance(sampler, BlockSampler) and len(values) == 16 and np.isnan(values[2])
        assert np.delete(values, 2) == approx(np.delete(expected, 2), rel=1e-9)


@pytest.mark.skipif(not type_works("vec_type", "viennacl"), reason="PETSc has no ViennaCL")
@pytest.mark.parametrize("imex", [False, True])
def test_states_stay_on_the_device(imex):
    def copies(steps):
        model = problems.reaction(steps=steps, imex=imex, solver_parameters=DEVICE)
        with model.session():
            noise = model.layout.vector(model.layout.normal(0) / 4)
            model.value(noise), model.hessian_action(noise), model.hessian_action(noise)
            events = [PETSc.Log.Event(f"VecVCLCopy{way}") for way in ("To", "From")]
            before = sum(event.getPerfInfo()["count"] for event in events)
            model.hessian_action(noise)
            return sum(event.getPerfInfo()["count"] for event in events) - before

    PETSc.Log.begin()
    assert copies(12) == copies(4) > 0
    assert_blocks_agree(problems.reaction(steps=4, solver_parameters=DEVICE))
