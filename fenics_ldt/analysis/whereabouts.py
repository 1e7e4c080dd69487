"""An earlier path of `fenics_ldt.Place`."""

from ..results.whereabouts import Place as Place
