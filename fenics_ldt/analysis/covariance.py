"""An earlier path of `fenics_ldt.Covariance`."""

from ..results.covariance import Covariance as Covariance
