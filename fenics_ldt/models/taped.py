"""Any pyadjoint ReducedFunctional, with random controls."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from math import inf
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import pyadjoint
from mpi4py import MPI
from petsc4py import PETSc

from ..adjoint.balance import Balance
from ..adjoint.sweeps import Tables
from ..adjoint.tape.audit import wrong_block
from ..adjoint.tape.foreign import like
from ..adjoint.tape.replay import CompiledReplay
from ..adjoint.tape.sweeps import ReplaySweeps
from ..adjoint.tape.unrecorded import Traces
from ..errors import ModelError, SolveFailure, warn_accuracy
from ..fem import internals
from ..fem.forms import Parameter, terminals
from ..fem.spaces import cells_across
from ..seam.abilities import Branches, Share, Value
from ..seam.model import Model, Point
from ..support import checks, streams
from ..support.memory import memory_per_rank
from ..support.options import Options
from ..support.parallel import summed
from ..support.progress import report
from .balanced import BalancedModel
from .derivative_test import wrong_derivative
from .mapped import MappedModel
from .tape_choice import TapeChoice
from .tape_controls import Covariances, Means, TapeControls, control_name, is_field

_Ability = TypeVar("_Ability")

_BLOCK_OVERHEAD = 10_000  # Replaying a block on Functions takes as long as solving for this many unknowns.
_NUMBER_OVERHEAD = 10  # Likewise for a block on floats.
_SHARE_OF_MEMORY = 0.4  # The rest is for Krylov vectors, the mesh and the user.
_REMEDY = (
    "Use only solve, assemble, assign, interpolate and project, with a functional that has no callbacks: those are "
    "differentiated here, and not by pyadjoint."
)
_AMPLITUDES = (0.5, 1e-2, 1e-4)  # Of a generic noise. The first at which the model can be solved is taken.
_DIFFERENCE_STEP = 1e-4  # Of |eta|. The truncation error is its square, and the solvers' errors are divided by it.
_DIFFERENCE_ACCURACY = 1e-5  # Of eigenvalues from such differences, if the gradients have nine digits.


class TapedModel(BalancedModel, MappedModel):
    """Any pyadjoint tape whose controls are random. They have the laws in `random`, or else are Gaussian::

        F = reduced_functional(mean + sqrt(eps) covariance^(1/2) xi),    xi standard normal.

    Its solves, assemblies, assignments, interpolations and arithmetic are compiled, with exact derivatives of their
    own. Before anything else, the tape must give its taped value, and derivatives that match differences. The tape is
    left as it was, and so is a mesh that it moves. An estimate's `controls` are the most likely values that reach the
    level.

    Parameters
    ----------
    reduced_functional : pyadjoint.ReducedFunctional
        It returns one number. Its controls are Functions or AdjFloats.
    random : dict, optional
        Maps controls to their laws, which are those of a `RandomPDE`. A key is a control's Function or AdjFloat, its
        `Control` or its index, or a tuple of these for a `Correlated`. A noise is added to its control's mean. With
        `random`, a control that has neither a law nor a `covariance` stays at its mean. Laws hold at eps = 1.
    covariance : optional
        One entry for all controls without a law, or a list with one for each control, and None for those with a law.
        An entry is a variance, a Function of variances, a noise such as `MaternNoise`, or one of Firedrake's covariance
        operators. Scalar controls also take their joint matrix. Without `random`, each coefficient is by default
        independent, with variance 1.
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
        If a control is of another kind, `random`, `mean` or `covariance` does not fit it or contradicts another, or
        the tape is wrong. The message then names the block.

    Examples
    --------
    >>> functional = ReducedFunctional(assemble(u * dx), [Control(conductivity), Control(load)])
    >>> field = ldt.RandomField(ldt.MaternNoise(V, length_scale=0.3), marginal=stats.lognorm(0.2))
    >>> model = ldt.TapedModel(functional, random={conductivity: field, load: stats.gumbel_r(10, 2)})
    """

    earlier_slack = 0.05  # Release 0.1 took pyadjoint's derivatives, whose quadrature is not that of the value.

    def __init__(
        self,
        reduced_functional: pyadjoint.ReducedFunctional,
        *,
        random: Mapping[Any, Any] | None = None,
        covariance: Covariances = None,
        mean: Means = None,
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
        super().__init__(comm or (comms[0] if comms else MPI.COMM_WORLD), Options(None, options_prefix), None)
        self._hessian = checks.one_of("hessian", hessian, ("auto", "exact", "finite_difference"))
        self._memory = None if memory is None else checks.positive_number("memory", memory)
        self._is_stale = False
        with pyadjoint.stop_annotating():
            controls = TapeControls(reduced_functional.controls, random, covariance, self.comm)
            choice = TapeChoice(reduced_functional, sorted(controls.indices), self.comm, self._budget())
            means = controls.read_means(mean, choice)
        self.laws = controls.laws
        self._indices = controls.indices
        self._named = controls.named
        self._replay = choice.replay
        self._compiled = choice.compiled
        self._sweeps = ReplaySweeps(choice.replay, means, controls.indices)
        tape = getattr(reduced_functional, "tape", None)
        if not isinstance(self._replay, CompiledReplay) and tape is not None and internals.is_checkpointed(tape):
            self._give_up_hessian("pyadjoint has no Hessian of a checkpointed tape")
        with self.session():
            self._warn_of_unrecorded_changes(choice.given)
            self._test_derivatives()
        self.counts.clear()

    @property
    def sweeps(self) -> ReplaySweeps:
        return self._sweeps

    def ability(self, kind: type[_Ability]) -> _Ability | None:
        return None if kind is Branches else super().ability(kind)

    def _apply_pin(self) -> None:
        """A tape is one piece."""

    def _controls_at(self, entries: np.ndarray) -> list[np.ndarray]:
        return self.sweeps.controls(self.inputs(self.layout.split(entries)).tables)

    def _warn_of_unrecorded_changes(self, taped: list[np.ndarray]) -> None:
        """Where the model fails at every amplitude, a question to it will say so."""
        if self._compiled is None or not (traces := Traces(self._functional, self._compiled, self.comm)).exist:
            return
        with ExitStack() as stack:
            self._compiled.borrow(stack)
            for amplitude in _AMPLITUDES:
                generic = self._controls_at(amplitude * self.layout.normal(streams.UNRECORDED_CHANGES))
                with suppress(SolveFailure):
                    for doubt in traces.doubts(taped, generic):
                        warn_accuracy(doubt)
                    return

    def _balances(self) -> list[Balance]:
        return self._compiled.program.balances() if self._compiled else []

    def _solve_for_balance(self, noise: np.ndarray, warm: bool) -> None:
        if self._compiled is None or self._compiled is self._replay:
            super()._solve_for_balance(noise, warm)
            return
        with ExitStack() as stack:
            self._compiled.borrow(stack)
            self._compiled.value(self._controls_at(noise))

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

    @property
    def has_fields(self) -> bool:
        return any(map(is_field, self._controls))

    def targets(self) -> list[Parameter]:
        return terminals([self._controls[index] for index in self._named])

    def design_point(self, noise: PETSc.Vec) -> list[tuple[object, str, Value]]:
        """Of all controls, so that the functional can be called with it."""
        values = map(like, self._controls, self._controls_at(noise.array_r.copy()))
        return [(index, control_name(index), float(x) if isinstance(x, float) else x) for index, x in enumerate(values)]

    def shares(self, noise: PETSc.Vec, is_elliptical: bool = False) -> list[Share]:
        squares = zip(self._indices, self._target_squares(noise, is_elliptical), strict=True)
        return [Share(index, control_name(index), square) for index, square in sorted(squares)]

    def _sources(self) -> list[Parameter]:
        return terminals(self.laws.expressions(), self._replay.sources())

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
        return _NUMBER_OVERHEAD * len(outputs) + sum(max(size, _BLOCK_OVERHEAD) for size in sizes)

    def _rebuild(self) -> None:
        self._lay_out(self._map_inputs())
        self._replay.renew(self._budget())
        if self._compiled is not None and self._compiled is not self._replay:
            self._compiled.renew(0.0)
        self._warn_of_unbalanced_loads()

    def _budget(self) -> float:
        return self._memory or _SHARE_OF_MEMORY * memory_per_rank(self.comm)

    def _borrow(self, stack: ExitStack) -> None:
        if not self.sweeps.borrow(stack):
            self._is_stale = True

    def _evaluate(self, model: Model, noise: PETSc.Vec) -> Point:
        with model.session():
            if self._is_stale:  # Something that only pyadjoint's blocks read may have changed since the last session.
                self._forget_solution()
                self._is_stale = False
            return super()._evaluate(model, noise)

    def _second_order(self, direction: Tables, out: Tables) -> None:
        if self._hessian == "finite_difference":
            self._difference_of_gradients(np.concatenate([table[0] for table in direction]), out)
        else:
            super()._second_order(direction, out)

    def _gradient_at(self, entries: np.ndarray) -> np.ndarray:
        inputs = self.inputs(self.layout.split(entries))
        covectors = list(map(np.empty_like, inputs.tables))
        self.sweeps.gradient_at(inputs.tables, covectors)
        inputs.transpose(covectors, self.layout.split(gradient := np.empty_like(entries)))
        return gradient

    def _difference_of_gradients(self, direction: np.ndarray, out: Tables) -> None:
        """H d = (grad F(eta + s d) - grad F(eta - s d)) / (2 s)"""
        here = self._solved_at
        assert here is not None
        size, length = np.sqrt(summed(self.comm, np.array([here @ here, direction @ direction])))
        step = _DIFFERENCE_STEP * (size or 1.0) / (length or 1.0)
        change = self._gradient_at(here + step * direction) - self._gradient_at(here - step * direction)
        for table, difference in zip(out, self.layout.split(change), strict=True):
            table[:] = difference / (2 * step)
