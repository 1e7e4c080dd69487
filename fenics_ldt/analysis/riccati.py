"""An earlier path of `fenics_ldt.RiccatiResult`."""

from ..results.riccati import RiccatiResult as RiccatiResult
