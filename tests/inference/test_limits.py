"""Which limits of a family are worth a trial."""

import cases
import numpy as np
import pytest

import ngme
from ngme.design.assembly import rows_of
from ngme.engine.pool import LocalPool
from ngme.inference.limits import nearby_limits
from ngme.inference.scaling import check_and_scale
from ngme.model.coordinates import Coordinates

VALUES = {"Intercept": 0.5, "effects.sd[Intercept]": 1.0, "effects.mu[Intercept]": 3.0, "effects.nu": 50.0}


@pytest.mark.parametrize("skew_in_errors, limits", [(1, ["normal"]), (3, [])])
def test_a_vague_shape_is_tried_at_its_limit_unless_the_skew_is_clear(skew_in_errors, limits):
    values = VALUES | {"noise.sigma": 0.5}
    fit = ngme.fit("log(bili) ~ (1 | id)", cases.pbc(), effects="nig", fixed=values)
    estimate = fit._state.estimate
    basis = check_and_scale(LocalPool(rows_of(fit._state.table(), fit._state.design)), estimate.model, {})[2]
    coords = Coordinates(estimate.model, estimate.units, basis, {})
    z = coords.encode(np.zeros(coords.size), values)
    (skew,) = coords.index(["effects.mu[Intercept]"])
    (shape,) = coords.index(["effects.nu"])
    errors = np.full(coords.size, 0.01)
    errors[shape] = 2.0
    errors[skew] = abs(np.sin(z[skew])) / skew_in_errors
    assert [limit.family.name for limit in nearby_limits(coords, z, np.diag(errors**-2))] == limits
