"""The cases of tests/mpi/cases on the counts of ranks that `make test` leaves out."""

from tests.mpi import cases
from tests.support.ranks import cases_of, parameters


@parameters(cases_of(cases), lambda case: case.slow)
def test_same_numbers_as_on_one_rank(jobs, case):
    jobs.compare(case)
