"""Finer levels, and multigrid."""

import firedrake as fd
import pytest

import fenics_ldt as ldt
from tests.support import continuous, solids
from tests.support.ranks import WORLD, case


def numbers(answer):
    return [answer.probability, *answer.interval, answer.solves]


@case(ranks=3, slow=[8])
def a_field_on_halved_meshes(folder):
    """The run on 2 ranks leaves its folder, and all others go on from it."""
    model, z, _ = continuous.rough_bar()
    return [x for output in (None, folder) for x in numbers(ldt.probability(model, z, tolerance=0.3, output=output))]


@case(ranks=4)
def higher_degrees_and_indicators(_):
    model, z, _ = continuous.prism()
    indicators = ldt.estimate(model, z).mesh_indicators()
    return [*numbers(ldt.probability(model, z, tolerance=0.3)), fd.norm(indicators)]


@case(ranks=3)
def white_noise_on_a_halved_mesh(_):
    with pytest.warns(ldt.AccuracyWarning, match="time step"):
        finding = ldt.estimate(*continuous.heated_rod()[:2], starts=1).check(samples=100).findings["mesh"]
    return [float(finding.text.split()[-3])]


@case(ranks=4)
def levels_in_an_ensemble(_):
    ensemble = fd.Ensemble(WORLD, 2 if WORLD.size == 4 else 1)
    found = [continuous.membrane(comm=ensemble.comm), continuous.rough_bar(comm=ensemble.comm)]
    return [x for model, z, _ in found for x in numbers(ldt.probability(model, z, tolerance=0.3, ensemble=ensemble))]


@case(ranks=3)
def halved_steps_of_an_sde(_):
    return numbers(ldt.probability(*continuous.brownian_peak()[:2], tolerance=0.3))


@case(ranks=3)
def multigrid(_):
    values = []
    for degree in (1, 2):
        model = solids.block(degree)
        point = model.at(model.layout.vector(model.layout.normal(0)))
        values += [point.value, point.gradient().norm()]
    return values
