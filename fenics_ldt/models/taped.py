"""Any pyadjoint ReducedFunctional, with Gaussian controls."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from math import inf, sqrt
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import pyadjoint
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..adjoint.balance import Balance
from ..adjoint.sweeps import Tables
from ..adjoint.tape.audit import Folds, differ, wrong_block
from ..adjoint.tape.foreign import as_array, like
from ..adjoint.tape.replay import CompiledReplay
from ..adjoint.tape.unrecorded import Traces
from ..errors import ModelError, SolveFailure, warn_accuracy
from ..fem import internals
from ..fem.forcing import ProjectedNoise
from ..fem.forms import Parameter, is_uniform, terminals
from ..fem.generators import Entries
from ..fem.spaces import cells_across
from ..inputs.covariances import Covariance, MatrixRoot, Root, field_root
from ..inputs.noise.base import Noise
from ..linalg.layout import NoiseBlock, NoiseLayout
from ..seam.abilities import NamedInputs, Share, Value
from ..seam.model import Model, Point
from ..support import checks, streams
from ..support.memory import memory_per_rank
from ..support.options import Options
from ..support.parallel import joined
from ..support.progress import report
from .balanced import BalancedModel
from .derivative_test import wrong_derivative
from .tape_choice import TapeChoice

ControlValue: TypeAlias = fd.Function | float | np.ndarray

_BLOCK_OVERHEAD = 10_000  # Replaying a block on Functions takes as long as solving for this many unknowns.
_SHARE_OF_MEMORY = 0.4
_REMEDY = (
    "Use only solve, assemble, assign, interpolate and project, with a functional that has no callbacks: those are "
    "differentiated here, and not by pyadjoint."
)
_AMPLITUDES = (0.5, 1e-2, 1e-4)  # Of a generic noise. The first at which the model can be solved is taken.
_DIFFERENCE_STEP = 1e-4
_DIFFERENCE_ACCURACY = 1e-5


class TapedModel(BalancedModel, NamedInputs):
    """Any pyadjoint tape whose controls are Gaussian::

        F = reduced_functional(mean + sqrt(eps) covariance^(1/2) xi),    xi standard normal.

    Its solves, assemblies, assignments, interpolations and arithmetic are compiled, with exact derivatives of their
    own. Before anything else, the tape must give its taped value, and derivatives that match differences. The tape is
    left as it was, and so is a mesh that it moves. An estimate's `controls` are the most likely values that reach the
    level.

    Parameters
    ----------
    reduced_functional : pyadjoint.ReducedFunctional
        It returns one number. Its controls are Functions or AdjFloats.
    covariance : optional
        One entry for all controls, or a list with one for each. An entry is a variance, a Function of
        variances, a noise such as `MaternNoise`, or one of Firedrake's covariance operators. Scalar controls
        also take their joint matrix. By default each coefficient is independent, with variance 1.
    mean : optional
        Numbers or Functions, likewise. The default is the values that the controls were taped with.
    hessian : {"auto", "exact", "finite_difference"}
        "auto" takes central differences of gradients if a block of pyadjoint's has no Hessian, or a wrong one.
    options_prefix : str, optional
        Of PETSc's options for the eigensolver. The default is `ldt_`.
    comm : mpi4py.MPI.Comm, optional
        By default that of the first Function among the controls, or else all ranks.
    memory : float, optional
        Bytes per rank for the tape's values and factors. By default they are fitted to the rank's share of the node.

    Raises
    ------
    ModelError
        If a control is of another kind, `mean` or `covariance` does not fit it, or the tape is wrong.
        The message then names the block.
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
        memory: float | None = None,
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
        self._memory = None if memory is None else checks.positive_number("memory", memory)
        self._covariance = covariance
        self._replayed: np.ndarray | None = None
        self._is_differentiated = self._is_stale = False
        with pyadjoint.stop_annotating():
            choice = TapeChoice(reduced_functional, self.comm, self._budget())
            self._replay = choice.replay
            self._means = self._read_means(mean, choice)
            self._compiled = choice.compiled
        tape = getattr(reduced_functional, "tape", None)
        if not isinstance(self._replay, CompiledReplay) and tape is not None and internals.is_checkpointed(tape):
            self._give_up_hessian("pyadjoint has no Hessian of a checkpointed tape")
        with self.session():
            self._warn_of_unrecorded_changes(choice.given)
            self._test_derivatives()
        self.counts.clear()

    def _warn_of_unrecorded_changes(self, taped: list[np.ndarray]) -> None:
        """Where the model fails at every amplitude, a question to it will say so."""
        if self._compiled is None or not (traces := Traces(self._functional, self._compiled, self.comm)).exist:
            return
        with ExitStack() as stack:
            self._compiled.borrow(stack)
            for amplitude in _AMPLITUDES:
                generic = self._coloured(
                    self.layout.split(amplitude * self.layout.normal(streams.UNRECORDED_CHANGES)), self._means
                )
                with suppress(SolveFailure):
                    for doubt in traces.doubts(taped, generic):
                        warn_accuracy(doubt)
                    return

    def _doubts(self) -> list[str]:
        doubts = super()._doubts()
        if isinstance(self._replay, CompiledReplay) and self._replay.reader.shapes:
            if self._replayed is not self._here:
                self._move(self._here)
            doubts += Folds(self._replay.reader).doubts(self._replay.run)
        return doubts

    def _balances(self) -> list[Balance]:
        return self._compiled.program.balances() if self._compiled else []

    def _solve_for_balance(self, noise: np.ndarray, warm: bool) -> None:
        if self._compiled is None or self._compiled is self._replay:
            super()._solve_for_balance(noise, warm)
            return
        with ExitStack() as stack:
            self._compiled.borrow(stack)
            self._compiled.value(self._coloured(self.layout.split(noise), self._means))

    def _give_up_hessian(self, reason: str) -> None:
        if self._hessian == "exact":
            raise ModelError(f"{reason}: pass hessian='finite_difference'.")
        if self._hessian == "auto":
            report(f"{reason}, so differences of gradients stand in for it")
        self._hessian = "finite_difference"

    def _test_derivatives(self) -> None:
        try:
            wrong = wrong_derivative(self, self._hessian != "finite_difference")
        except NotImplementedError as error:
            raise ModelError(f"pyadjoint has no gradient of this tape ({error}). {_REMEDY}") from error
        if wrong == "Hessian":
            self._give_up_hessian("The tape has no Hessian, or a wrong one")
        elif wrong:
            block = wrong_block(self._replay.run, self.comm) if isinstance(self._replay, CompiledReplay) else None
            raise ModelError(
                f"The tape's gradient is not that of its values{f', as {block} has a wrong adjoint' if block else ''}. "
                f"Tighten its solvers' tolerances. {_REMEDY}"
            )

    @property
    def eigenvalue_tolerance(self) -> float:  # type: ignore[override]
        return _DIFFERENCE_ACCURACY if self._hessian == "finite_difference" else Model.eigenvalue_tolerance

    def is_field(self, index: int) -> bool:
        return isinstance(self._controls[index], fd.Function) and not is_uniform(self._controls[index])

    has_laws = False

    @property
    def has_fields(self) -> bool:
        return any(map(self.is_field, range(len(self._controls))))

    def targets(self) -> list[Parameter]:
        return []

    def bounds_reached(self, noise: PETSc.Vec) -> list[str]:
        return []

    def _per_control(self, name: str, value: Any) -> list[Any]:
        if not isinstance(value, list | tuple | np.ndarray):
            return [value] * len(self._controls)
        if len(value) != len(self._controls) and len(self._controls) > 1:
            raise ModelError(
                f"`{name}` has {len(value)} entries: pass one for each of the {len(self._controls)} controls."
            )
        return list(value) if len(value) == len(self._controls) else [value]

    def _read_means(self, mean: Any, choice: TapeChoice) -> list[np.ndarray]:
        means = []
        for index, (control, given) in enumerate(
            zip(self._functional.controls, self._per_control("mean", mean), strict=True)
        ):
            values = choice.given[index].copy()
            others = (choice.last[index], as_array(control.control))
            is_intact = control.control.block_variable is control.block_variable
            if given is None and any(differ(self.comm, values, each, 1e-12) for each in others[: 1 + is_intact]):
                warn_accuracy(
                    f"Control {index} has changed, or the functional was called at another value, since it was taped. "
                    "Its mean is the value that it was taped with: pass `mean` to choose."
                )
            if isinstance(given, fd.Function):
                if not isinstance(control.control, fd.Function) or given.function_space() != control.function_space():
                    raise ModelError("`mean` lies on another space than its control: interpolate it.")
                values = as_array(given)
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
        covariances = [each.expressions() if isinstance(each, Noise) else each for each in self._covariances()]
        return terminals(covariances, self._replay.sources())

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
        self._replay.renew(self._budget())
        if self._compiled is not None and self._compiled is not self._replay:
            self._compiled.renew(0.0)
        self._warn_of_unbalanced_loads()

    def _budget(self) -> float:
        return self._memory or _SHARE_OF_MEMORY * memory_per_rank(self.comm)

    def _borrow(self, stack: ExitStack) -> None:
        if not self._replay.borrow(stack):
            self._replayed = None
            self._is_stale = True

    def _evaluate(self, model: Model, noise: PETSc.Vec) -> Point:
        with model.session():
            if self._is_stale:  # Something that only pyadjoint's blocks read may have changed since the last session.
                self._forget_solution()
                self._is_stale = False
            return super()._evaluate(model, noise)

    def _coloured(self, noise: Tables, means: list[Any]) -> list[np.ndarray]:
        values = np.concatenate([root.field(table[0]) for root, table in zip(self._roots, noise, strict=True)])
        parts = np.split(values, np.cumsum([len(mean) for mean in self._means])[:-1])
        return [part + mean for part, mean in zip(parts, means, strict=True)]

    def _whiten(self, derivatives: list[np.ndarray], out: Tables) -> None:
        parts = np.split(np.concatenate(derivatives), np.cumsum(self._spans)[:-1])
        for root, part, table in zip(self._roots, parts, out, strict=True):
            root.transpose(part, table[0])

    def design_point(self, noise: PETSc.Vec) -> list[tuple[object, str, Value]]:
        controls = map(like, self._controls, self._coloured(self.layout.split(noise.array_r), self._means))
        return [(i, f"control_{i}", float(x) if isinstance(x, float) else x) for i, x in enumerate(controls)]

    def shares(self, noise: PETSc.Vec, is_elliptical: bool = False) -> list[Share]:
        tables = [table[0] ** 2 for table in self.layout.split(noise.array_r)]
        squares = [self.comm.allreduce(float(table.sum())) for table in tables]
        if len(tables) < len(self._controls):
            parts = np.split(joined(self.comm, tables[0]), np.cumsum([len(mean) for mean in self._means])[:-1])
            squares = [float(part.sum()) for part in parts]
        return [Share(index, f"control_{index}", square) for index, square in enumerate(squares)]

    def _move(self, point: np.ndarray, warm: bool = False) -> float:
        self._replayed = None
        self._is_differentiated = False
        value = self._replay.value(self._coloured(self.layout.split(point), self._means), warm)
        self._replayed = point
        return value

    def _derivative(self, point: np.ndarray) -> list[np.ndarray]:
        if self._replayed is not point:
            self._move(point, self._replayed is not None)
        derivatives = self._replay.gradient()
        self._is_differentiated = True
        return derivatives

    def _forward(self, noise: Tables, warm: bool) -> float:
        self._here = np.concatenate([table[0] for table in noise])
        return self._move(self._here, warm)

    def _backward(self, out: Tables) -> None:
        self._whiten(self._derivative(self._here), out)

    def _second_order(self, direction: Tables, out: Tables) -> None:
        if self._hessian == "finite_difference":
            self._difference_of_gradients(np.concatenate([table[0] for table in direction]), out)
            return
        if self._replayed is not self._here or not self._is_differentiated:
            self._derivative(self._here)
        self._whiten(self._replay.hessian_action(self._coloured(direction, [0.0] * len(self._controls))), out)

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
