"""A whole estimate on PETSc's device types."""

from firedrake.petsc import PETSc

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.devices import DEVICE, needs_device


@needs_device
def test_whole_estimate_on_device_types():
    options = PETSc.Options("device_")
    try:
        for name, value in DEVICE.items():
            options[name] = value
        model = problems.reaction(steps=20, options_prefix="device")
        estimate = ldt.estimate(model, 1.5, starts=1)
        step = next(model.sweeps.curved_forwards())
    finally:
        for name in DEVICE:
            del options[name]
    vectors = [estimate.noise, estimate.minima[0].curvature.vectors[0], step.values[1], step.adjoints[1]]
    matrices = [step.curvatures[1], step.solvers[1].ksp.getOperators()[0]]
    assert {each.getType() for each in vectors + matrices} == {"seqviennacl", "seqaijviennacl"}
    host = ldt.estimate(problems.reaction(steps=20), 1.5)
    assert (estimate.rate, estimate.prefactor) == approx((host.rate, host.prefactor), rel=1e-8)
