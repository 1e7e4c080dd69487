"""The options of an estimate."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, TypedDict, get_args

from ..support import checks, limits
from ..support.accuracy import solving_to
from .event import Tail, sign_of

DEFAULT_PREFACTOR_TOLERANCE = 1e-3  # Well below the formula's own error, so that levels can be compared.
_LOOSEST_TOLERANCE = 1e-4  # Searches tell instantons apart by 20 times this. One Newton step less would save little.
_LEAN_TOLERANCE = 2e-5  # That of a `prefactor_tolerance` which needs a dozen eigenvalues in any case.
_LOOSEST_SOLVE = 1e-8  # Restarts recognise their model by seven digits of F.
_SAMPLED_SOLVE = 1e-5  # It moves P by the index's square times as much.
RouteName: TypeAlias = Literal["auto", "riccati", "eigenvalues"]


class SearchOptions(TypedDict, total=False):
    """The keywords that `estimate` takes beside its named ones."""

    determinant: RouteName
    symmetry: bool
    tolerance: float | None
    prefactor_tolerance: float | None
    max_iterations: int
    max_actions: int
    seed: int


class EstimateOptions(SearchOptions, total=False):
    """The keywords that `sweep` and others pass on to `estimate`."""

    eigenvalues: int | None
    starts: int | None


@dataclass
class Settings:
    eigenvalues: int | None = None
    starts: int | None = None
    tolerance: float = 1e-8
    prefactor_tolerance: float | None = None
    max_iterations: int = 300
    max_actions: int = 600
    seed: int = 0
    tail: Tail | None = None
    determinant: str = "auto"
    symmetry: bool = False

    @property
    def is_lean(self) -> bool:
        """Whether so few digits are asked that the spectrum is computed no further than C needs."""
        return self.tolerance > _LEAN_TOLERANCE

    def following_prefactor(self) -> "Settings":
        """With the `tolerance` that C needs, which errs by about the instanton's residual."""
        wanted = self.prefactor_tolerance or DEFAULT_PREFACTOR_TOLERANCE
        return replace(self, tolerance=min(max(wanted / 10, self.tolerance), _LOOSEST_TOLERANCE))

    def solving(self) -> AbstractContextManager[None]:
        """For iterative solvers, to which the instanton's residual is the aim."""
        return solving_to(
            min(self.tolerance / 100, _LOOSEST_SOLVE), 10 * self.tolerance if self.is_lean else self.tolerance / 10
        )

    def sampling(self) -> AbstractContextManager[None]:
        """Likewise for samples, which need only to know where F passes z."""
        return solving_to(_SAMPLED_SOLVE) if self.is_lean else self.solving()

    def __post_init__(self) -> None:
        if self.eigenvalues is not None:
            self.eigenvalues = checks.whole_number("eigenvalues", self.eigenvalues, least=0)
        if self.starts is not None:
            self.starts = checks.whole_number("starts", self.starts, most=limits.STARTS)
        if self.prefactor_tolerance is not None:
            self.prefactor_tolerance = checks.fraction("prefactor_tolerance", self.prefactor_tolerance)
        if self.tail is not None:
            self.tail = "upper" if sign_of(self.tail) > 0 else "lower"
        self.determinant = checks.one_of("determinant", self.determinant, get_args(RouteName))
        checks.instance("symmetry", self.symmetry, bool, "True or False")
        self.tolerance = checks.fraction("tolerance", self.tolerance)
        self.max_iterations = checks.whole_number("max_iterations", self.max_iterations)
        self.max_actions = checks.whole_number("max_actions", self.max_actions)
        self.seed = checks.whole_number("seed", self.seed, least=0)
