"""Comparisons that are relative unless a test says otherwise."""

import pytest


def approx(expected, rel=None, abs=None, nan_ok=False):
    """pytest's `approx` without its floor of 1e-12, under which zero would equal any small probability.

    The tolerance is `rel`, by default 1e-6. A comparison with a true zero needs an `abs`. As in pytest, `abs` alone
    is the whole tolerance, and with both, either may be met.
    """
    if abs is None:
        rel = 1e-6 if rel is None else rel
        abs = 0
    return pytest.approx(expected, rel=rel, abs=abs, nan_ok=nan_ok)  # noqa: TID251


def covers(result, truth):
    """Whether a sampled result's confidence interval holds the truth."""
    return result.interval[0] <= truth <= result.interval[1]
