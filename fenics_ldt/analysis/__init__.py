"""The paths at which release 0.2 documented some result classes. They are all in `fenics_ldt` itself."""

from . import covariance as covariance
from . import generating as generating
from . import riccati as riccati
from . import trust as trust
from . import whereabouts as whereabouts
