"""Random numbers that depend on a label alone, so not on the partition or the order of work."""

import numpy as np
from scipy.special import ndtri


def mix(*labels: np.ndarray | int) -> np.ndarray:
    """Hash integer arrays, broadcast together, to 64 bits with the SplitMix64 finaliser.

    SplitMix is the generator of Steele, Lea and Flood (2014).
    """
    state = np.zeros(1, dtype=np.uint64)
    for label in labels:
        word = np.uint64(label % 2**64) if isinstance(label, int) else np.asarray(label).astype(np.uint64)
        state = (state ^ word) + np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(30)
        state *= np.uint64(0xBF58476D1CE4E5B9)
        state ^= state >> np.uint64(27)
        state *= np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return state


def uniform(*labels: np.ndarray | int) -> np.ndarray:
    return ((mix(*labels) >> np.uint64(12)) + 0.5) * 2.0**-52


def normal(*labels: np.ndarray | int) -> np.ndarray:
    return ndtri(uniform(*labels))
