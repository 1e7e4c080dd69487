"""Whether a model's equations with a null space balance their loads, whatever the random inputs are."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ..adjoint.balance import Balance, Ledger, dropped_share
from ..errors import SolveFailure, warn_accuracy
from ..linalg.layout import NoiseLayout
from ..support import streams
from .base import SolverModel

_AMPLITUDES = (1.0, 0.1, 1e-3)  # The first at which the model can be solved is taken.
_MOST_SINGLE = 32  # Columns of a block of the noise that are tried one by one. More are a field's.


class BalancedModel(SolverModel):
    """It tests its loads when it is built, which costs two solves if they balance exactly, and at each instanton."""

    _runs: Sequence[list[Ledger]] = ()
    """The test's, with a ledger for each equation. The first is without noise. There are none after a warning."""

    @abstractmethod
    def _balances(self) -> list[Balance]:
        """Of its equations that have a null space."""

    def _solve_for_balance(self, noise: np.ndarray, warm: bool) -> None:
        self._forward(self.layout.split(noise), warm)

    def _weighed(self, noise: np.ndarray, references: list[Ledger] | None, warm: bool = False) -> list[Ledger]:
        balances = self._balances()
        ledgers = [Ledger(references[index] if references else None) for index in range(len(balances))]
        try:
            for balance, ledger in zip(balances, ledgers, strict=True):
                balance.ledger = ledger
            self._solve_for_balance(noise, warm)
        finally:
            for balance in balances:
                balance.ledger = None
        return ledgers

    def _tried(self, noise: np.ndarray, nominal: list[Ledger]) -> list[list[Ledger]]:
        """One run, or none if the model fails."""
        for amplitude in _AMPLITUDES:
            with suppress(SolveFailure):
                return [self._weighed(amplitude * noise, nominal)]
        return []

    def _imbalance(self, run: list[Ledger], runs: list[list[Ledger]], inputs: str) -> str | None:
        for balance, ledger, *others in zip(self._balances(), run, *runs, strict=True):
            whole = "the load without noise" if ledger.reference is None else f"the load with {inputs}"
            for loads, name in ((ledger.change, f"the load that comes from {inputs}"), (ledger.whole, whole)):
                if (share := dropped_share(loads, [ledger, *others])) > balance.tolerance:
                    return _message(balance, share, name)
        return None

    def _warn_of_unbalanced_loads(self) -> None:
        """For the end of `_rebuild`. A model that fails without noise will say so when it is asked."""
        self._runs = ()
        if not self._balances():
            return
        with suppress(SolveFailure):
            nominal = self._weighed(np.zeros(self.layout.local_size), None)
            runs = [nominal, *self._tried(self.layout.normal(streams.LOAD_BALANCE), nominal)]
            shares = [dropped_share(pair[-1].change, pair) for pair in zip(*runs, strict=True)]
            probes = _probes(self.layout) if len(runs) == 1 or any(shares) else iter(())
            while not any(found := [self._imbalance(run, runs, "the random inputs") for run in runs]):
                if (noise := next(probes, None)) is None:
                    self._runs = runs
                    return
                runs += self._tried(noise, nominal)
            warn_accuracy(next(filter(None, found)))

    def _doubts(self) -> list[str]:
        """A load may lose its balance only far out."""
        doubts = super()._doubts()
        if not self._runs or self._solved_at is None:
            return doubts
        self._gradient = None
        run = self._weighed(self._solved_at, self._runs[0], warm=True)
        return doubts + list(filter(None, [self._imbalance(run, list(self._runs), "the instanton")]))


def _probes(layout: NoiseLayout) -> Iterator[np.ndarray]:
    """Each input alone. A field's load mostly cancels in a sample, but not where all its entries are equal."""
    for number, (block, columns) in enumerate(zip(layout.blocks, layout.columns, strict=True)):
        if columns <= _MOST_SINGLE:
            keys = np.sort(np.concatenate(layout.comm.allgather(block.keys)))
            tables = [(block.keys == key) / block.rows**0.5 for key in keys]
        else:
            tables = [np.array((block.rows * columns) ** -0.5)]
            tables += [layout.split(layout.normal(streams.LOAD_BALANCE, draw))[number] for draw in range(2)]
        for table in tables:
            noise = np.zeros(layout.local_size)
            layout.split(noise)[number][:] = table
            yield noise


def _message(balance: Balance, share: float, load: str) -> str:
    if not balance.is_null:
        remedy = (
            "`nullspace` is not a null space of the Jacobian: leave it out if the conditions fix the solution, or else "
            "pass the modes that they leave free. Where those change with the mesh, use a DirichletBC."
        )
    elif not balance.is_transpose_null:
        remedy = (
            "The Jacobian is not symmetric, and its transpose has another null space: pass that as "
            "`transpose_nullspace`, or fix the solution by a DirichletBC instead."
        )
    else:
        remedy = (
            "Make the sources and the fluxes through the boundary add up to zero for all values of the random inputs "
            "(in a free body, the forces and moments; in an enclosed flow, the inflow), or hold the solution by a "
            "DirichletBC. If only discretisation is at fault, refine the mesh at the load."
        )
    return (
        f"A solve with `nullspace` cannot balance {100 * share:.3g} % of {load}, and drops that part node by node. "
        f"So the result is not that of the stated equation, which may have no solution. {remedy}"
    )
