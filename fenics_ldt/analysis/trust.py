"""An earlier path of `fenics_ldt.Check`."""

from ..checking.findings import Check as Check
