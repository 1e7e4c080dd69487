"""PETSc options under a model's prefix, and PETSc log events."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import petsctools
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ..errors import ModelError
from . import checks

DEFAULT_PREFIX = "ldt_"
FIREDRAKE_MAT_TYPES = ("aij", "baij", "nest", "matfree", "is")
_Function = TypeVar("_Function", bound=Callable[..., Any])
_CLASSES = {"vec_type": PETSc.Vec, "mat_type": PETSc.Mat, "bv_type": SLEPc.BV}


def logged(name: str) -> Callable[[_Function], _Function]:
    """Show a function in `-log_view` as the event LDT<name>."""
    return PETSc.Log.EventDecorator("LDT" + name)


def type_works(option: str, name: str) -> bool:
    """Whether this PETSc can make an object with, say, vec_type 'cuda'."""
    trial = _CLASSES[option]().create(comm=MPI.COMM_SELF)
    try:
        if option != "bv_type":
            trial.setSizes(1)
        trial.setType(name)
    except PETSc.Error:
        return False
    finally:
        trial.destroy()
    return True


class Options:
    """`solver_parameters`, overridden by whatever PETSc's database holds under the prefix."""

    def __init__(self, parameters: Mapping[str, Any] | None = None, prefix: str | None = None) -> None:
        checks.instance("solver_parameters", parameters, Mapping | None, "a dict of PETSc options")
        checks.instance("options_prefix", prefix, str | None, "a string")
        self.prefix = DEFAULT_PREFIX if prefix is None else prefix
        if self.prefix and not self.prefix.endswith("_"):
            self.prefix += "_"
        self.given = petsctools.flatten_parameters(dict(parameters or {}))
        self.values: dict[str, Any] = dict(self.given)
        self._is_inserted = False

    @property
    def mat_type(self) -> str:
        """The type of kept matrices. Firedrake's own formats concern its solvers only."""
        name = self.values.get("mat_type", "aij")
        return "aij" if name in FIREDRAKE_MAT_TYPES else name

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """Put the parameters in PETSc's database, and take them out again."""
        if self._is_inserted:
            yield
            return
        database = PETSc.Options(self.prefix)
        present = database.getAll()
        self.values = {**self.given, **present}
        self._require_types()
        added = [name for name in self.given if name not in present]
        try:
            self._is_inserted = True
            for name in added:
                database[name] = self.given[name]
            yield
        finally:
            self._is_inserted = False
            for name in added:
                del database[name]

    def _require_types(self) -> None:
        for option in _CLASSES:
            name = self.values.get(option)
            if name is None or name in FIREDRAKE_MAT_TYPES:
                continue
            PETSc.Options(self.prefix).hasName(option)  # Marks it as used, for -options_left.
            if not type_works(option, name):
                raise ModelError(
                    f"-{self.prefix}{option} {name}: this PETSc build lacks that type or its device. "
                    "Run `fenics-ldt doctor` for the types it has, or rebuild PETSc with that back end."
                )
