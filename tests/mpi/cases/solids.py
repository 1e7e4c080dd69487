"""Free bodies, and stresses that jump."""

import firedrake as fd
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.ranks import case
from tests.support.solids import Bar, eigenvalue_model, free_rod_eigenvalue, rate_of_a_fall, rod, steel


@case(ranks=4)
def free_bodies(_):
    """With two cells, ranks own no row."""
    for cells in (2, 100):
        model = eigenvalue_model(*rod(cells), index=1)
        assert (model.noise_free_value(), rate_of_a_fall(model)) == approx((free_rod_eigenvalue(cells, 1), 8))
    forms = steel(fd.BoxMesh(6, 2, 2, 300, 20, 10))
    with pytest.raises(ldt.ModelError, match="index=6"):
        eigenvalue_model(*forms)
    return [eigenvalue_model(*forms, index=6).noise_free_value()]


@case(ranks=4)
def a_peak_stress_on_inner_facets(_):
    bar = Bar(loaded=0.5)
    law = stats.gumbel_r(4000, 500)
    estimate = ldt.estimate(bar.model(ldt.MaxInSpace(bar.von_mises, on=fd.dS), law), 1e4, starts=1)
    assert estimate.probability(method="breitung") == approx(law.sf(1e4), rel=1e-3)
    return [estimate.rate]
