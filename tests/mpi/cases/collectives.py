"""The collectives on buffers, against NumPy on the arrays of all ranks."""

import numpy as np
from numpy.testing import assert_array_equal

from fenics_ldt.support import parallel
from tests.support.ranks import WORLD, case

RANKS = range(WORLD.size)


def part(rank, axis, dtype):
    """Rank 1 has no rows."""
    shape = [2, 3, 4]
    shape[axis] = 0 if rank == 1 else rank + 2
    return np.random.default_rng(rank).integers(0, 5, shape).astype(dtype)


@case(ranks=3)
def joined_is_concatenate(_):
    for dtype in (float, complex, bool, np.int32, np.uint64):
        for axis in (0, 1, 2, -1):
            for order in "CF":
                parts = [np.asarray(part(rank, axis, dtype), order=order) for rank in RANKS]
                whole = parallel.joined(WORLD, parts[WORLD.rank], axis)
                assert_array_equal(whole, np.concatenate(parts, axis), strict=True)
                assert whole.flags[order]
    unlike = [np.array(list(range(rank))) for rank in RANKS]
    strided = [np.arange(9.0 + rank)[::2] for rank in RANKS]
    for parts in (unlike, strided, [np.empty((0, 2))] * WORLD.size, [np.empty((2, 0))] * WORLD.size):
        assert_array_equal(parallel.joined(WORLD, parts[WORLD.rank]), np.concatenate(parts), strict=True)
    return []


@case(ranks=3)
def reductions(_):
    tables = np.array([part(0, 0, float) * (-1) ** rank + rank for rank in RANKS])
    own = np.asfortranarray(tables[WORLD.rank])
    assert_array_equal(parallel.summed(WORLD, own), tables.sum(axis=0))
    assert_array_equal(parallel.largest(WORLD, own), tables.max(axis=0))
    assert_array_equal(parallel.largest(WORLD, own.astype(int)), tables.max(axis=0).astype(int), strict=True)
    assert_array_equal(parallel.from_first_rank(WORLD, own), tables[0])
    assert_array_equal(own, tables[WORLD.rank])
    total = parallel.summed(WORLD, np.float64(WORLD.rank))
    top = parallel.largest(WORLD, WORLD.rank - 9.0)
    assert (type(total), total, type(top), top) == (float, sum(RANKS), float, WORLD.size - 10)
    for rank in RANKS:
        assert np.isnan(parallel.largest(WORLD, np.nan if rank == WORLD.rank else 1.0))
        assert parallel.on_any_rank(WORLD, rank == WORLD.rank) is True
    assert parallel.on_any_rank(WORLD, []) is False
    return []


@case(ranks=3)
def shares_of_fewer_rows_than_ranks_or_more(_):
    for count in (1, 2, 7):
        shares = parallel.Shares(WORLD, count)
        rows = np.arange(2.0 * count).reshape(count, 2)
        assert_array_equal(shares.joined(rows[shares.mine]), rows)
        assert_array_equal(shares.summed(rows), WORLD.size * rows[shares.mine])
    return []
