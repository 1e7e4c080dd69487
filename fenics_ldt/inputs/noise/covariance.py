"""What the noises share that are stated by a covariance function."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np
import ufl

from ...errors import ModelError
from ...fem.forms import Scalar, terminals
from ...fem.generators import Generator
from ...fem.parameters import Parameters, nudged_from, nudging
from ...fem.posing import Posing
from ...fem.spaces import Space
from .field import FieldNoise
from .vecchia.generator import CovarianceKernel, VecchiaField


class CovarianceNoise(FieldNoise):
    """Its generators are kept until the mesh or the covariance changes."""

    def __init__(self, V: Space, sigma: Scalar, on: ufl.Measure | None) -> None:
        super().__init__(V, sigma, on)
        self._kept: dict[ufl.AbstractFiniteElement, tuple[Parameters, Generator]] = {}
        self._coarser: Callable[[Space], Generator | None] = lambda nodes: None
        """The generator that the one at these nodes extends."""

    @property
    @abstractmethod
    def _is_whole(self) -> bool:
        """Whether the nodes get the covariance itself, from a `VecchiaField`."""

    @abstractmethod
    def _covariance(self) -> CovarianceKernel: ...

    @abstractmethod
    def _nodes(self, space: Space) -> Space:
        """Where the field is drawn that is wanted in `space`."""

    @abstractmethod
    def _values(self) -> list[float]:
        """Numbers that change when the covariance does."""

    @abstractmethod
    def _build(self, nodes: Space) -> Generator: ...

    def _whole_field(self, nodes: Space, weights: np.ndarray) -> VecchiaField:
        """`weights` are the nodes' `lumped_weights` in this noise's measure."""
        coarser = self._coarser(nodes)
        like = None
        if (centre := nudged_from()) is not None:
            with centre.reinstated(), nudging(None):
                like = self.generator_for(nodes)
        assert isinstance(coarser, VecchiaField | None) and isinstance(like, VecchiaField | None)
        return VecchiaField(nodes, self.measure, weights, self._covariance(), coarser, like)

    def generator(self) -> Generator:
        return self.generator_for(self.space)

    def generator_for(self, space: Space) -> Generator:
        nodes = self._nodes(space)
        sources = terminals(nodes.mesh().coordinates, list(self.shape_parameters()))
        present = Parameters(sources, nodes.comm, self._values())
        key = nodes.ufl_element()
        built_with, generator = self._kept.get(key, (None, None))
        if generator is None or not present.matches(built_with):
            generator = self._build(nodes)
            if nudged_from() is None:
                self._kept[key] = present, generator
        return generator

    def posed(self, posing: Posing) -> Self:
        other = super().posed(posing)
        if other is not self:
            known = {posing.space(each.space).ufl_element(): each for _, each in self._kept.values()}
            other._kept = {}
            other._coarser = lambda nodes: known.get(nodes.ufl_element())
        return other

    def extended_to(self, V: Space, sigma: Scalar | None = None) -> Self:
        """The same noise on a finer level, whose standard normal entries begin with this one's.

        For the same leading entries, both fields agree at this one's nodes. The further entries add the detail between
        them, as in Levy's construction of Brownian motion.

        Parameters
        ----------
        V : function space
            With a higher degree, or on another mesh of the same domain. The meshes need not be nested.
        sigma : float, Constant or UFL expression, optional
            The default is this one's, which must then not belong to another mesh.

        Raises
        ------
        ModelError
            If this noise is made by a PDE or cut to a `rank`, or `V` has another shape.
        """
        if not self._is_whole:
            raise ModelError("Only a whole covariance can be extended: use construction='covariance', or rank=None.")
        finer = copy.copy(self)
        CovarianceNoise.__init__(finer, V, self.sigma if sigma is None else sigma, self.measure)
        if (
            V.value_shape != self.space.value_shape
            or V.mesh().geometric_dimension != self.space.mesh().geometric_dimension
        ):
            raise ModelError("`V` has another shape or dimension than this noise: pass a finer space of the same kind.")
        if any(mesh is not V.mesh() for mesh in ufl.domain.extract_domains(ufl.as_ufl(finer.sigma))):
            raise ModelError("`sigma` belongs to another mesh than `V`: pass it as an expression on that of `V`.")
        finer._coarser = lambda nodes: self.generator()
        return finer
