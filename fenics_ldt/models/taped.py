"""Any pyadjoint ReducedFunctional, with Gaussian controls."""

from collections.abc import Sequence
from contextlib import ExitStack
from math import inf, sqrt
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import pyadjoint
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..adjoint.sweeps import Noise as Tables
from ..errors import ModelError, SolveFailure
from ..fem import internals
from ..fem.forcing import ProjectedNoise
from ..fem.forms import Parameter, is_uniform, terminals
from ..fem.generators import Entries
from ..fem.internals import owned_values, set_owned_values
from ..fem.spaces import cells_across
from ..inputs.covariances import Covariance, MatrixRoot, Root, field_root
from ..inputs.noise.base import Noise
from ..linalg.layout import NoiseBlock, NoiseLayout
from ..support import checks
from ..support.options import Options
from ..support.parallel import joined
from ..support.progress import report
from .base import Model, Share, Value

ControlValue: TypeAlias = fd.Function | float | np.ndarray

_BLOCK_OVERHEAD = 10_000  # Replaying a block on Functions takes as long as solving for this many unknowns.
_DIFFERENCE_STEP = 1e-4
_DIFFERENCE_ACCURACY = 1e-5


def _values(control: ControlValue | fd.Cofunction) -> np.ndarray:
    if isinstance(control, fd.Function | fd.Cofunction):
        return owned_values(control)
    return np.array(control, dtype=float).ravel()


def _like(control: ControlValue, values: np.ndarray) -> ControlValue:
    if isinstance(control, fd.Function):
        return set_owned_values(fd.Function(control.function_space(), name=control.name()), values)
    if isinstance(control, np.ndarray):
        return pyadjoint.create_overloaded_object(values.reshape(control.shape))
    return pyadjoint.AdjFloat(values[0])


class TapedModel(Model):
    """Any pyadjoint tape whose controls are Gaussian::

        F = reduced_functional(mean + sqrt(eps) covariance^(1/2) xi),    xi standard normal.

    After each call the tape is replayed at your own values. An estimate's `controls` are the most
    likely values that reach the level.

    Parameters
    ----------
    reduced_functional : pyadjoint.ReducedFunctional
        It returns one number. Its controls are Functions or AdjFloats.
    covariance : optional
        One entry for all controls, or a list with one for each. An entry is a variance, a Function of
        variances, a noise such as `MaternNoise`, or one of Firedrake's covariance operators. Scalar controls
        also take their joint matrix. By default each coefficient is independent, with variance 1.
    mean : optional
        Numbers or Functions, likewise. The default is the controls' taped values.
    hessian : {"auto", "exact", "finite_difference"}
        "auto" takes central differences of gradients if the tape is checkpointed or has no Hessian.
    options_prefix : str, optional
        Of PETSc's options for the eigensolver. The default is "ldt_".
    comm : mpi4py.MPI.Comm, optional
        By default that of the first Function among the controls, or else all ranks.

    Raises
    ------
    ModelError
        If a control is of another kind, or `mean` or `covariance` does not fit it.
    """

    def __init__(
        self,
        reduced_functional: pyadjoint.ReducedFunctional,
        *,
        covariance: Covariance | Sequence[Covariance] = None,
        mean: ArrayLike | fd.Function | Sequence[ControlValue | None] | None = None,
        hessian: str = "auto",
        options_prefix: str | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        kind = pyadjoint.reduced_functional.AbstractReducedFunctional
        checks.instance("reduced_functional", reduced_functional, kind, "a pyadjoint ReducedFunctional")
        self._functional = reduced_functional
        self._controls = [control.control for control in reduced_functional.controls]
        for control in self._controls:
            wanted = "controlled by Functions or AdjFloats (for a number in a form, use a Function on the R space)"
            checks.instance("reduced_functional", control, fd.Function | float | np.ndarray, wanted)
        comms = [control.comm for control in self._controls if isinstance(control, fd.Function)]
        super().__init__(comm or (comms[0] if comms else MPI.COMM_WORLD), Options(None, options_prefix))
        self._hessian = checks.one_of("hessian", hessian, ("auto", "exact", "finite_difference"))
        tape = getattr(reduced_functional, "tape", None)
        if tape is not None and internals.is_checkpointed(tape):
            if self._hessian == "exact":
                raise ModelError("pyadjoint has no Hessian of a checkpointed tape: pass hessian='finite_difference'.")
            self._hessian = "finite_difference"
        self._covariance = covariance
        self._taped_point: np.ndarray | None = None
        self._differentiated = False
        with pyadjoint.stop_annotating():
            self._means = self._read_means(mean)
        with self.session():
            pass

    @property
    def eigenvalue_tolerance(self) -> float:  # type: ignore[override]
        return _DIFFERENCE_ACCURACY if self._hessian == "finite_difference" else Model.eigenvalue_tolerance

    def is_field(self, index: int) -> bool:
        return isinstance(self._controls[index], fd.Function) and not is_uniform(self._controls[index])

    def _per_control(self, name: str, value: Any) -> list[Any]:
        if not isinstance(value, list | tuple | np.ndarray):
            return [value] * len(self._controls)
        if len(value) != len(self._controls) and len(self._controls) > 1:
            raise ModelError(
                f"`{name}` has {len(value)} entries: pass one for each of the {len(self._controls)} controls."
            )
        return list(value) if len(value) == len(self._controls) else [value]

    def _read_means(self, mean: Any) -> list[np.ndarray]:
        means = []
        for control, given in zip(self._functional.controls, self._per_control("mean", mean), strict=True):
            values = _values(control.tape_value())
            if isinstance(given, fd.Function):
                if not isinstance(control.control, fd.Function) or given.function_space() != control.function_space():
                    raise ModelError("`mean` lies on another space than its control: interpolate it.")
                values = _values(given)
            elif given is not None:
                numbers = checks.finite_array("mean", given).ravel()
                if len(numbers) not in (1, len(values)):
                    raise ModelError(f"`mean` has {len(numbers)} numbers for a control with {len(values)}: match them.")
                values[:] = numbers
            if self.comm.allreduce(not np.isfinite(values).all()):
                raise ModelError("A control's `mean` holds NaN or infinity: give it finite values.")
            means.append(values)
        return means

    def _covariances(self) -> list[Covariance]:
        return list(self._covariance) if isinstance(self._covariance, list | tuple) else [self._covariance]

    def _sources(self) -> list[Parameter]:
        return terminals([each.expressions() if isinstance(each, Noise) else each for each in self._covariances()])

    def _probes(self) -> list[float]:
        return [value for each in self._covariances() if isinstance(each, Noise) for value in each.probes()]

    def entries(self) -> Sequence[Entries | None]:
        return [root.forcing if isinstance(root, ProjectedNoise) else None for root in self._roots]

    def resolution(self) -> dict[str, float]:
        spaces = [
            each.function_space() for each in [*self._controls, *self._outputs()] if isinstance(each, fd.Function)
        ]
        return {"cells": max(map(cells_across, spaces), default=0), "operations": len(self._outputs())}

    def _outputs(self) -> list[object]:
        tape = getattr(self._functional, "tape", None)
        return [
            each.output for block in (tape.get_blocks() if tape is not None else []) for each in block.get_outputs()
        ]

    def work(self) -> float:
        if not (outputs := self._outputs()):
            return inf
        sizes = [each.function_space().dim() for each in outputs if isinstance(each, fd.Function | fd.Cofunction)]
        return 10 * len(outputs) + sum(max(size, _BLOCK_OVERHEAD) for size in sizes)

    def _rebuild(self) -> None:
        sizes = [len(mean) for mean in self._means]
        self._roots: list[Root]
        if not any(map(self.is_field, range(len(sizes)))) and _shape(self._covariance) == (sum(sizes),) * 2:
            self._roots = [MatrixRoot(self._covariance, sum(sizes), self.comm)]
            self._spans = [sum(sizes)]
        else:
            self._roots = [
                field_root(each, self._controls[index].function_space())
                if self.is_field(index)
                else MatrixRoot(each, sizes[index], self.comm)
                for index, each in enumerate(self._per_control("covariance", self._covariance))
            ]
            self._spans = sizes
        self.layout = NoiseLayout(self.comm, [NoiseBlock(1, root.keys) for root in self._roots])

    def _borrow(self, stack: ExitStack) -> None:
        before = [control.tape_value() for control in self._functional.controls]
        before = [_like(control, _values(value)) for control, value in zip(self._controls, before, strict=True)]

        def put_back() -> None:
            if self._taped_point is not None:
                self._taped_point = None
                self._functional(self._functional.controls.delist(before))

        stack.callback(put_back)

    def value(self, noise: PETSc.Vec) -> float:
        if self._taped_point is None:
            self._forget_point()  # The tape's own Constants may have changed since the last session.
        return super().value(noise)

    def _coloured(self, noise: Tables, means: list[Any]) -> list[Any]:
        values = np.concatenate([root.field(table[0]) for root, table in zip(self._roots, noise, strict=True)])
        parts = np.split(values, np.cumsum([len(mean) for mean in self._means])[:-1])
        return [_like(control, part + mean) for control, part, mean in zip(self._controls, parts, means, strict=True)]

    def _whiten(self, derivatives: Any, out: Tables) -> None:
        listed = derivatives if self._functional.controls.listed else [derivatives]
        parts = np.split(np.concatenate([_values(each) for each in listed]), np.cumsum(self._spans)[:-1])
        for root, part, table in zip(self._roots, parts, out, strict=True):
            root.transpose(part, table[0])

    def design_point(self, noise: PETSc.Vec) -> list[tuple[object, str, Value]]:
        controls = self._coloured(self.layout.split(noise.array_r), self._means)
        return [(i, f"control_{i}", float(x) if isinstance(x, float) else x) for i, x in enumerate(controls)]

    def shares(self, noise: PETSc.Vec, is_elliptical: bool = False) -> list[Share]:
        tables = [table[0] ** 2 for table in self.layout.split(noise.array_r)]
        squares = [self.comm.allreduce(float(table.sum())) for table in tables]
        if len(tables) < len(self._controls):
            parts = np.split(joined(self.comm, tables[0]), np.cumsum([len(mean) for mean in self._means])[:-1])
            squares = [float(part.sum()) for part in parts]
        return [Share(index, f"control_{index}", square) for index, square in enumerate(squares)]

    def _replay(self, point: np.ndarray) -> float:
        self._taped_point, self._differentiated = point, False
        controls = self._coloured(self.layout.split(point), self._means)
        try:
            value = self._functional(self._functional.controls.delist(controls))
        except (fd.ConvergenceError, ArithmeticError) as error:
            raise SolveFailure(f"a solve on the tape failed: {error}") from None
        except ValueError as error:
            if "math domain" not in str(error):
                raise
            raise SolveFailure("a function on the tape left its domain") from None
        if not isinstance(value, float):
            raise ModelError(f"`reduced_functional` must return one number, not {type(value).__name__}.")
        return float(value)

    def _derivative(self, point: np.ndarray) -> Any:
        if self._taped_point is not point:
            self._replay(point)
        try:
            derivatives = self._functional.derivative()
        except fd.ConvergenceError as error:
            raise SolveFailure(f"an adjoint solve on the tape failed: {error}") from None
        self._differentiated = True
        return derivatives

    def _forward(self, noise: Tables, warm: bool) -> float:
        self._here = np.concatenate([table[0] for table in noise])
        return self._replay(self._here)

    def _backward(self, out: Tables) -> None:
        self._whiten(self._derivative(self._here), out)

    def _second_order(self, direction: Tables, out: Tables) -> None:
        if self._hessian != "finite_difference":
            if self._taped_point is not self._here or not self._differentiated:
                self._derivative(self._here)
            changes = self._coloured(direction, [0.0] * len(self._controls))
            try:
                self._whiten(self._functional.hessian(self._functional.controls.delist(changes)), out)
                return
            except NotImplementedError as error:
                if self._hessian == "exact":
                    raise ModelError(f"The tape has no Hessian ({error}): pass hessian='finite_difference'.") from None
                report("The tape has no Hessian, so differences of gradients stand in for it")
                self._hessian = "finite_difference"
        self._difference_of_gradients(np.concatenate([table[0] for table in direction]), out)

    def _difference_of_gradients(self, direction: np.ndarray, out: Tables) -> None:
        size, length = (sqrt(self.comm.allreduce(each @ each)) for each in (self._here, direction))
        step = _DIFFERENCE_STEP * (size or 1.0) / (length or 1.0)
        ahead, behind = np.empty((2, len(direction)))
        self._whiten(self._derivative(self._here + step * direction), self.layout.split(ahead))
        self._whiten(self._derivative(self._here - step * direction), self.layout.split(behind))
        for table, difference in zip(out, self.layout.split(ahead - behind), strict=True):
            table[:] = difference / (2 * step)


def _shape(value: object) -> tuple[int, ...]:
    try:
        return np.array(value, dtype=float).shape if isinstance(value, list | tuple | np.ndarray) else ()
    except (TypeError, ValueError):
        return ()
