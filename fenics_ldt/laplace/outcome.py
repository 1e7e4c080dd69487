"""What an estimate found, for the methods that go on from it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from petsc4py import PETSc

from ..errors import ModelError
from ..fem.parameters import Parameters
from ..seam.model import Model, Point
from .minimum import Instanton, Minimum
from .settings import Settings

_CHANGED = 1e-4  # Of the way to z. Far above the solvers' errors, and below a change that matters to P.


@contextmanager
def revisiting(instanton: Instanton, parameters: Parameters | None, margin: float, request: str) -> Iterator[Point]:
    """A session with the Constants' values of that time, and the instanton's point in it."""
    assert instanton.model is not None
    with instanton.model.session(parameters):
        point = instanton.point()
        if abs(point.value - instanton.value) > _CHANGED * margin:
            raise ModelError(f"`{request}`: the model has changed since this estimate. Run ldt.estimate again.")
        yield point


@dataclass(frozen=True)
class Outcome:
    model: Model
    z: float
    origin: float
    minima: list[Minimum]
    settings: Settings
    parameters: Parameters | None

    @property
    def noises(self) -> list[PETSc.Vec]:
        return [minimum.instanton.noise for minimum in self.minima]

    def at_instanton(self, request: str) -> AbstractContextManager[Point]:
        """The dominant one."""
        return revisiting(self.minima[0].instanton, self.parameters, abs(self.z - self.origin), request)
