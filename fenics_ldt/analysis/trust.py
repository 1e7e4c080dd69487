"""An earlier path of `fenics_ldt.Check`."""

from ..results.check import Check as Check
