"""Runs the cases of tests/mpi/cases under mpiexec, and compares their numbers with those of one rank.

As a program, this is the job: `mpiexec -n 4 python -m tests.support.ranks FOLDER CASE...`.
"""

import faulthandler
import importlib
import pickle
import pkgutil
import sys
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import pytest

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.processes import python

WORLD = fd.COMM_WORLD
# A case that runs for longer is taken to hang. The costliest needs a small part of this on 8 ranks and two cores.
SECONDS_PER_CASE = 900


@dataclass(frozen=True)
class Case:
    function: Callable
    ranks: int
    slow: tuple

    @property
    def name(self):
        return f"{self.function.__module__}.{self.function.__name__}"

    @property
    def id(self):
        return ".".join(self.name.split(".")[-2:])


def case(ranks, slow=()):
    """Marks a function of tests/mpi/cases, whose docstring says how to write one."""
    return lambda function: Case(function, ranks, tuple(slow))


def cases_of(package):
    names = [f"{package.__name__}.{module.name}" for module in pkgutil.iter_modules(package.__path__)]
    return [each for name in names for each in vars(importlib.import_module(name)).values() if isinstance(each, Case)]


@dataclass(frozen=True)
class NearZero:
    value: float
    floor: float


def near_zero(values, floor=1e-11):
    """Numbers that may also differ by `floor`, since some are zero but for rounding. Never a probability."""
    return [NearZero(value, floor) for value in values]


def assert_agree(found, serial, ranks):
    values = [each.value if isinstance(each, NearZero) else each for each in found]
    expected = [
        approx(each.value, rel=1e-8, abs=each.floor) if isinstance(each, NearZero) else approx(each, rel=1e-8)
        for each in serial
    ]
    assert values == expected, f"{ranks} ranks differ from one"


def result_file(folder, name, ranks):
    return folder / f"{name}-on-{ranks}.pickle"


class Jobs:
    """One job for each count of ranks, started on demand, since starting the ranks costs more than most cases.

    `plan` maps each selected case to its counts of ranks.
    """

    def __init__(self, folder, plan):
        self.folder = folder
        self.plan = plan
        self.failures = {}
        self.finished = set()

    def compare(self, case):
        found = {ranks: self._numbers(case, ranks) for ranks in self.plan[case]}
        serial = case.function(self.folder / case.name)
        for ranks, numbers in found.items():
            assert_agree(numbers, serial, ranks)

    def _numbers(self, case, ranks):
        if ranks not in self.finished:
            self._run(ranks)
            self.finished.add(ranks)
        if case.name in self.failures:
            pytest.fail(self.failures[case.name], pytrace=False)
        return pickle.loads(result_file(self.folder, case.name, ranks).read_bytes())

    def _run(self, ranks):
        """A case that fails ends its job, and a new job takes the cases after it."""
        names = [case.name for case, counts in self.plan.items() if ranks in counts and case.name not in self.failures]
        for name in names:
            (self.folder / name).mkdir(exist_ok=True)
        while names:
            job = python(
                "-m", __name__, self.folder, *names, ranks=ranks, timeout=SECONDS_PER_CASE * (len(names) + 1), code=None
            )
            left = [name for name in names if not result_file(self.folder, name, ranks).exists()]
            if left or job.returncode:
                culprit = left[0] if left else names[-1]
                self.failures[culprit] = (
                    f"The job on {ranks} ranks ended with {job.returncode}:\n{job.stdout}{job.stderr}"
                )
            names = left[1:]


def parameters(cases, counts):
    """Parametrizes a test that asks for the `jobs` fixture. `counts(case)` are its counts of ranks besides 2."""
    values = [pytest.param(each, (2, *counts(each)), id=each.id) for each in cases if counts(each)]
    return pytest.mark.parametrize(("case", "counts"), values)


def main(folder, names):
    ldt.set_progress("quiet")
    warnings.simplefilter("error", ldt.AccuracyWarning)
    for name in names:
        faulthandler.dump_traceback_later(SECONDS_PER_CASE, exit=True)
        try:
            module, function = name.rsplit(".", 1)
            numbers = getattr(importlib.import_module(module), function).function(folder / name)
            WORLD.barrier()
            if WORLD.rank == 0:
                result_file(folder, name, WORLD.size).write_bytes(pickle.dumps(numbers))
            WORLD.barrier()
        except BaseException:
            # The other ranks may be waiting for this one, so it cannot go on to the next case.
            traceback.print_exc()
            sys.stderr.flush()
            WORLD.Abort(1)
    faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
