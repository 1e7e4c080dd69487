import os

os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("POCL_DEVICES", "basic")  # One thread, so that OpenCL does not compete with MPI ranks.

import pytest

import fenics_ldt as ldt

from . import problems


@pytest.fixture(scope="session")
def sde_estimate():
    return ldt.estimate(problems.model_sde(), 3)


@pytest.fixture(scope="session")
def kdv_estimate():
    return ldt.estimate(problems.kdv(), problems.KDV_Z)


@pytest.fixture(scope="session")
def reaction_estimate():
    return ldt.estimate(problems.reaction(), 1.5)
