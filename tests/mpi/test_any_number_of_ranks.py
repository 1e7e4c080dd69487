"""Each case of tests/mpi/cases on 2 ranks and on one larger count. That package says how to add one."""

from tests.mpi import cases
from tests.support.ranks import cases_of, parameters


@parameters(cases_of(cases), lambda case: [case.ranks])
def test_same_numbers_as_on_one_rank(jobs, case):
    jobs.compare(case)
