"""The filter's update step: conditioning the cloud on a row.

Given V, the row's surprise e = y - z'x - mu (V - 1) is Normal with the variance F = z'P z + sigma² V. The weight gains
its density, and Kalman's update is

    x += P z e / F,     P -= P z z'P / F.

For a censored row the weight gains the chance that e lies in its range, and e is drawn from there.
"""

from libc.math cimport log

from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.prediction.cloud cimport (
    Cloud, Particle, RowNoise, condition_particle, covariance_of, mean_of, noise_V_of, particle_at,
)
from ngme_core.lanes.prediction.lookahead cimport SURPRISE, NextRow, exceeds
from ngme_core.lanes.prediction.row_noise cimport log_chance, sum_far_noise, sum_near_noise
from ngme_core.lanes.statespace.algebra cimport Loadings, multiply_loadings, observe
from ngme_core.lanes.statespace.shapes cimport Shape, for_common_shape
from ngme_core.lanes.vectors.normal cimport draw_between, draw_excess
from ngme_core.lanes.vectors.simd cimport LOG_ZERO, half_of, narrow, rcp, splat, vd, vf, vmax, vsqrt

cdef double BONUS_FADE = 1.0  # what a particle's bonus loses at each row


cdef struct Updating:
    Cloud* cloud
    const NextRow* row


cdef struct Forecast:
    vd error  # y - z'x
    vd variance  # z'P z


cdef inline Forecast forecast_of(const NextRow* row, Particle* particle, vd* Pz, Shape shape) noexcept nogil:
    """It also fills P z."""
    cdef Loadings z = Loadings(g=splat(row.g), levels=&row.levels[0], d=row.d)
    multiply_loadings(Pz, covariance_of(particle, shape), z, shape)
    cdef vd variance = vmax(observe(Pz, z, shape), splat(0.0))
    return Forecast(error=row.y - observe(mean_of(particle, shape), z, shape), variance=variance)


cdef inline void sum_noise_for_all(Cloud* cloud, const NextRow* row, vd* Pz, Shape shape) noexcept nogil:
    """Fill `row_V` and `row_log_density`."""
    cdef vf* errors = cloud.row_log_density
    cdef vf* variances = cloud.row_V
    cdef Forecast first, second
    cdef Py_ssize_t k
    for k in range(0, cloud.n, 2):
        first = forecast_of(row, particle_at(cloud, k), Pz, shape)
        second = forecast_of(row, particle_at(cloud, k + 1), Pz, shape)
        errors[k >> 1] = narrow(first.error, second.error)
        variances[k >> 1] = narrow(first.variance, second.variance)
    sum_near_noise(cloud, row, errors, variances)


cdef inline void update_pass(void* arguments, vd* work, Shape shape) noexcept nogil:
    cdef Cloud* cloud = (<Updating*>arguments).cloud
    cdef const NextRow* row = (<Updating*>arguments).row
    cdef const RowNoise* noise = cloud.noise + row.noise
    cdef double side = row.side
    cdef double mu = noise.mu
    cdef double unit_variance = noise.sigma * noise.sigma
    cdef bint sums_V = noise.family != NORMAL and not noise.per_subject
    cdef bint is_ordinary = not (cloud.ambiguity.rows > 0 or (side != 0.0 and exceeds(row, SURPRISE)))
    cdef vd* Pz = work
    if sums_V and is_ordinary:
        sum_noise_for_all(cloud, row, Pz, shape)

    cdef Particle* particle
    cdef Forecast forecast
    cdef vd V, far_V, log_density, variance, surprise, sd, precision
    cdef Py_ssize_t k
    for k in range(cloud.n):
        particle = particle_at(cloud, k)
        forecast = forecast_of(row, particle, Pz, shape)
        if not sums_V:
            V = noise_V_of(particle)[row.noise]
        elif is_ordinary:
            V = half_of(cloud.row_V, k)
            log_density = half_of(cloud.row_log_density, k)
        else:
            log_density = sum_far_noise(cloud, row, forecast.error, forecast.variance, &far_V)
            V = far_V
        variance = forecast.variance + unit_variance * V
        surprise = forecast.error - mu * (V - 1.0)
        if not sums_V:
            log_density = log_chance(surprise, variance, row)
        if row.half:
            sd = vsqrt(variance)
            surprise += sd * draw_between(&cloud.rng, (surprise - row.half) / sd, splat(2.0 * row.half) / sd) - row.half
        elif side:
            sd = vsqrt(variance)
            surprise += side * sd * draw_excess(&cloud.rng, side * surprise / sd)

        particle.log_weight = vmax(particle.log_weight + log_density, splat(LOG_ZERO))  # NaN becomes the bound too
        particle.bonus = vmax(particle.bonus - BONUS_FADE, splat(0.0))
        precision = rcp(variance)
        condition_particle(cloud, particle, row.z, Pz, surprise * precision, precision, shape)


cdef void condition_on_row(Cloud* cloud, const NextRow* row) noexcept nogil:
    cdef Updating updating = Updating(cloud=cloud, row=row)
    for_common_shape(update_pass, &updating, cloud.shape, cloud.work)
    if not row.side:  # the Jacobian of the row's scale
        cloud.log_scale += log(row.g)
