"""Cases whose numbers must not depend on the number of ranks.

To add one, put a function into any module of this folder, or into a new one. Nothing else needs to list it:

    from tests.support.ranks import WORLD, case

    @case(ranks=4)
    def a_bar(folder):
        estimate = ldt.estimate(problems.tapered_bar()[0], 1, starts=1)
        return [estimate.rate, estimate.probability()]

The function runs on 2 ranks, then on `ranks`, and last on one. Prefer 3, 4 or 8, since the cases of one count share
a job. `slow=[8]` names further counts for `make test-slow`. The runs of a case share a `folder` that is the case's
own, so a later run can open what the run on 2 ranks saved.

A case may assert what it likes, and returns a list of numbers, which may be empty. They must agree with those of
one rank to a relative 1e-8. Wrap numbers that can be zero but for rounding in `near_zero`.

`pytest tests/mpi -k a_bar` runs that case alone.
"""
