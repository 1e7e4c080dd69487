"""An earlier path of `fenics_ldt.MomentGeneratingFunction`."""

from ..results.generating import MomentGeneratingFunction as MomentGeneratingFunction
