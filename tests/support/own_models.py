"""Models that are written against the public interface alone."""

import numpy as np
from mpi4py import MPI

import fenics_ldt as ldt


class Paraboloid(ldt.Model):
    """F = x_0 + sum of curvatures_i x_i^2 / 2, on any communicator. The first curvature must be 0."""

    def __init__(self, curvatures, comm=MPI.COMM_SELF):
        super().__init__(ldt.NoiseLayout.of_size(len(curvatures), comm))
        own = slice(*self.layout.vector().owner_range)
        self.curvatures = np.asarray(curvatures, dtype=float)[own]
        self.slopes = (np.arange(len(curvatures)) == 0)[own] * 1.0

    def at(self, noise):
        x = noise.array_r.copy()
        return self.point(
            noise,
            self.comm.allreduce(self.slopes @ x + self.curvatures @ x**2 / 2),
            gradient=lambda: self.slopes + self.curvatures * x,
            hessian=lambda direction: self.curvatures * direction.array_r,
        )
