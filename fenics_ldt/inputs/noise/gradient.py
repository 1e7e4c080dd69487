"""The derivative of a noise's load by one of its Constants or Functions."""

import numpy as np
from petsc4py import PETSc

from ...fem.form_forcing import FormForcing
from ...fem.forms import holds, is_uniform
from ...fem.parameters import nudged
from ...fem.variables import Variables
from ...support.parallel import summed
from .base import Noise
from .field import FieldNoise


class NoiseGradient:
    """Sums adjoint . (dN/dparameter) xi in `total`, for the one member of `variables`.

    Where it is in a form, UFL differentiates. Where it shapes a field, as a length scale does, the generator alone is
    differenced, which takes no solve of the model.
    """

    def __init__(self, noise: Noise, variables: Variables) -> None:
        self._workspace = variables.workspace
        (parameter,) = variables.members
        self.total = np.zeros(variables.size)

        def forcing() -> FormForcing:
            return FormForcing(noise.sources(self._workspace), self._workspace)

        shapes = [list(term.shape_parameters()) for term in noise.terms() if isinstance(term, FieldNoise)]
        self._nudged = nudged(parameter, forcing) if is_uniform(parameter) and holds(shapes, parameter) else []
        self._forcing = forcing()
        self._dependence = variables.dependence(self._forcing.form)

    def add(self, adjoint: PETSc.Vec, entries: np.ndarray, scale: float) -> None:
        """At the workspace's state and time."""
        self._workspace.adjoint.set(adjoint)
        self._forcing.set_entries(entries)
        self.total += scale * self._dependence.parameter_gradient()
        images = np.empty((2, len(entries)))
        for index, (*pair, distance) in enumerate(self._nudged):
            for forcing, image in zip(pair, images, strict=True):
                forcing.transpose(adjoint, scale / distance, image)
            self.total[index] += summed(self._workspace.comm, float(entries @ (images[0] - images[1])))
