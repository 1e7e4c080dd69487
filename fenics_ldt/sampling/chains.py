"""The Markov chains of subset simulation (Au and Beck, 2001), kept as their history rather than as noise vectors.

The proposal is preconditioned Crank-Nicolson (Cotter, Roberts, Stuart and White, 2013), as Papaioannou, Betz,
Zwirglmaier and Straub (2015) use it for subset simulation::

    x' = sqrt(1 - rho^2) x + rho xi,    xi standard normal.

It is reversible for the normal law in any dimension, so it is accepted exactly if x' stays beyond the level. Each xi
comes from a counter-based generator, so any sample can be rebuilt from its accepted moves, on any rank and after a
restart.
"""

from dataclasses import dataclass

import numpy as np

from ..linalg.layout import NoiseLayout
from ..support import hashing, streams

# Each move scales rho by one of these. A mixture that spans a factor 2 forgives a poorly adapted step size.
_STEP_FACTORS = np.array([0.7, 1.0, 1.4])
_NEGLIGIBLE_WEIGHT = 1e-17  # Earlier innovations change a sample by less than rounding, so they are not drawn.


@dataclass
class Level:
    """Arrays are indexed by chain and position. Position 0 is the seed, and on level 0 there is no other."""

    values: np.ndarray
    """The observable, signed so that the event lies above. A failed solve is -inf."""
    moved: np.ndarray
    """Whether the move to this position was accepted."""
    seeds: np.ndarray
    """Each chain's start, as a flat index into the level before."""
    step: float
    """rho, before `_STEP_FACTORS`."""


class Chains:
    """The genealogy of all levels' samples."""

    def __init__(self, layout: NoiseLayout, seed: int) -> None:
        self._layout = layout
        self._seed = seed
        self.levels: list[Level] = []

    def innovations(self, level: int, position: int, chains: np.ndarray) -> np.ndarray:
        """xi of each chain's move to this position, as columns."""
        return self._layout.normals(chains, self._seed, streams.MARKOV_CHAINS, level, position)

    def step_sizes(self, level: int, position: int, chains: np.ndarray, step: float) -> np.ndarray:
        """rho of each chain's move to this position."""
        choice = hashing.mix(self._seed, streams.MARKOV_CHAINS, level, position, chains) % np.uint64(len(_STEP_FACTORS))
        return np.minimum(step * _STEP_FACTORS[choice.astype(int)], 1.0)

    def samples(self, indices: np.ndarray) -> np.ndarray:
        """The noises at these flat indices of the last level, as columns."""
        x = np.zeros((self._layout.local_size, len(indices)))
        weight = np.ones(len(indices))
        for number in range(len(self.levels) - 1, 0, -1):
            level = self.levels[number]
            chains, positions = np.divmod(indices, level.values.shape[1])
            for position in range(positions.max(), 0, -1):
                is_ancestral = level.moved[chains, position] & (position <= positions)
                these = np.flatnonzero(is_ancestral & (weight > _NEGLIGIBLE_WEIGHT))
                if len(these):
                    rho = self.step_sizes(number, position, chains[these], level.step)
                    x[:, these] += weight[these] * rho * self.innovations(number, position, chains[these])
                    weight[these] *= np.sqrt(1 - rho**2)
            indices = level.seeds[chains]
        return x + weight * self.innovations(0, 0, indices)

    def spread(self, last: int, first: int, survivors: np.ndarray) -> tuple[float, float]:
        """The relative variance of the product of the shares from level `first` to `last`, and its degrees of freedom.

        `survivors` are flat indices into level `last`. Those that descend from one chain of level `first` count
        as one sample, which covers the correlation within chains and between levels (Chan and Lai, 2013).
        """
        for level in self.levels[last:first:-1]:
            survivors = level.seeds[survivors // level.values.shape[1]]
        count, length = self.levels[first].values.shape
        shares = np.bincount(survivors // length, minlength=count) / len(survivors)
        return float(shares @ shares - 1 / count), float(1 / (shares @ shares))
