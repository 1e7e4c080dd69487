"""The one choice of the route to det(Id - A), and the memory that it needs."""

from enum import Enum, auto

from ..laplace.settings import Settings
from ..linalg.spectrum import vectors_needed
from ..seam.abilities import LowRankSteps, MarkovSteps, require
from ..seam.defaults import budget_of
from ..seam.model import Model
from ..support import checks, limits
from ..support.memory import require_memory
from . import riccati, truncation

FIRST_BATCH = 12
"""Of eigenvalues. SLEPc's basis has 18 more vectors in any case, so fewer would cost about as much."""
LARGEST_BATCH = 48
"""Each batch deflates those before it, which bounds the basis and is what a restart folder saves."""
_SMALL_STATE = 100  # Exact traces cost as many sweeps as the state and one step's noise have entries.
_LARGEST_DENSE_STATE = 2500  # The dense recursion costs its cube in each step: some seconds at this size.


class Route(Enum):
    PROBES = auto()
    """Eigenvalues, and Hutchinson's estimator for the traces of the rest."""
    LYAPUNOV = auto()
    """Eigenvalues, and exact traces."""
    DENSE_RICCATI = auto()
    LOW_RANK_RICCATI = auto()
    PROBES_OR_LOW_RANK = auto()
    """Whichever a few probes show to be cheaper."""


def riccati_route(model: Model, request: str, prefers_dense: bool = False) -> Route:
    """For a user who asks for the recursion."""
    steps = require(model, MarkovSteps, request, "use the default route, by eigenvalues")
    is_dense = prefers_dense and steps.state_size <= _LARGEST_DENSE_STATE and riccati.fits(model)
    low_rank = model.ability(LowRankSteps)
    return Route.LOW_RANK_RICCATI if low_rank and not is_dense else Route.DENSE_RICCATI


def choose_route(model: Model, settings: Settings, has_one_constraint: bool) -> Route:
    """The Riccati recursion conditions on the instanton alone, so it serves exactly one constraint."""
    if settings.determinant == "riccati" and has_one_constraint:
        return riccati_route(model, "determinant='riccati'")
    steps = model.ability(MarkovSteps)
    if steps and steps.state_size + max(model.layout.columns) <= _SMALL_STATE:
        return Route.LYAPUNOV
    is_free = settings.determinant == "auto" and settings.eigenvalues is None and has_one_constraint
    low_rank = model.ability(LowRankSteps)
    if is_free and low_rank and truncation.fits(model, truncation.FIRST_RANK):
        return Route.PROBES_OR_LOW_RANK
    return Route.PROBES


def require_room_for(model: Model, route: Route, rank: int | None = None) -> None:
    if route is Route.DENSE_RICCATI:
        riccati.require_room(model)
    elif route is Route.LOW_RANK_RICCATI:
        truncation.require_room(model, rank or truncation.FIRST_RANK)


def require_room(model: Model, settings: Settings) -> None:
    """Make room for the Krylov basis, and if the count is left to grow, for some growth too."""
    if settings.determinant == "riccati":
        require_room_for(model, choose_route(model, settings, has_one_constraint=True))
    budget = budget_of(model)
    count = min(FIRST_BATCH if settings.eigenvalues is None else settings.eigenvalues, model.layout.size)
    needed = vectors_needed(count) * model.layout.vector_bytes
    if settings.eigenvalues is None:
        ample = vectors_needed(min(LARGEST_BATCH, model.layout.size)) * model.layout.vector_bytes
        if budget.make_room(ample) >= ample:
            return
    require_memory(
        needed,
        budget.make_room(needed),
        f"A Krylov basis for {count} eigenvalues",
        "lower `eigenvalues`, take fewer `times` or noise modes, raise the model's `memory`, or use more nodes",
    )
    checks.whole_number("eigenvalues", count, least=0, most=limits.EIGENVALUES)
