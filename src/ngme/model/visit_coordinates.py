"""The optimiser's coordinates for the noise of repeated measures."""

from collections.abc import Mapping

import numpy as np

from ngme.model.model import Model
from ngme.model.parameters import Units
from ngme.model.part_coordinates import ByName, PartCoordinates, PartValues
from ngme_core.codes import Floats

_LARGEST_CORRELATION = 1 - 1e-9  # that has a coordinate


class VisitCoordinates(PartCoordinates):
    """Each standard deviation has a coordinate as any scale does, and each correlation has Fisher's z.

    The free correlations of an unstructured matrix take the rows of its Cholesky factor instead, each over its last
    entry. No point is then impossible, however high they are. The `root` of its values is `VisitCovariance.roots`.
    """

    def __init__(self, model: Model, units: Units, held: Mapping[str, float]) -> None:
        super().__init__("noise", model, units, np.eye(1), held)
        assert model.repeated
        self.covariance = model.repeated
        self.is_constrained = True
        self._by_factor = model.repeated.kind == "us" and not any(name in held for name in self.corrs)
        self._first, self._second = np.triu_indices(model.repeated.visits, 1)

    def decode(self, z: ByName, batch: int) -> PartValues:
        nu = self._columns(self.nus, {name: np.exp(z[name]) for name in self.nus if name in z}, batch).prod(axis=1)
        widening = self.family.widening(nu)
        sd = self._columns(self.sds, {name: self._scale(z[name]) * widening for name in self.sds if name in z}, batch)
        root: Floats
        if self._by_factor:
            root = self._factors(self._columns(self.corrs, z, batch)) * sd.reshape(batch, self.covariance.arms, -1, 1)
        else:
            corr = self._columns(self.corrs, {name: np.tanh(z[name]) for name in self.corrs if name in z}, batch)
            root = self.covariance.roots(sd, corr)
        return PartValues(root, mu=np.zeros((batch, 1)), nu=nu, rates=np.empty((batch, 0)))

    def _factors(self, z: Floats) -> Floats:
        """Return the Cholesky factors of the correlations."""
        arms = self.covariance.arms
        factors = np.tile(np.eye(self.covariance.visits), (len(z), arms, 1, 1))
        factors[..., self._second, self._first] = np.sinh(z).reshape(len(z), arms, -1)
        return factors / np.linalg.norm(factors, axis=3, keepdims=True)

    def entries(self, values: PartValues) -> Floats:
        """Return the lower triangle of each arm's covariance, as the kernels take them."""
        covariances = values.root @ values.root.swapaxes(2, 3)
        return covariances[..., *np.tril_indices(self.covariance.visits)].reshape(len(covariances), -1)

    def natural(self, values: PartValues) -> ByName:
        scaled = self.values_of(values.root @ values.root.swapaxes(2, 3))
        return scaled | dict.fromkeys(self.nus, values.nu)

    def values_of(self, covariances: Floats) -> ByName:
        """Return the user's standard deviations and correlations for a batch of the kernels' covariances."""
        by_parameter = np.hstack(self.covariance.sd_and_corr(covariances)).T
        return {name: x * self._units[name] for name, x in zip(self.sds + self.corrs, by_parameter, strict=True)}

    def encode(self, natural: Mapping[str, float]) -> dict[str, float]:
        nu = np.array([natural[name] for name in self.nus]).prod()
        sd = np.array([natural[name] / self._units[name] for name in self.sds])
        corr = np.array([natural[name] for name in self.corrs])
        z_corrs = np.arctanh(corr.clip(-_LARGEST_CORRELATION, _LARGEST_CORRELATION))
        if self._by_factor:
            (roots,) = self.covariance.roots(np.ones((1, len(sd))), corr[None])
            z_corrs = np.arcsinh(roots[:, self._second, self._first] / roots[:, self._second, self._second]).ravel()

        z = dict.fromkeys(self.nus, np.log(nu))
        z.update(zip(self.sds, self._scale_coordinates(sd / self.family.widening(nu)), strict=True))
        z.update(zip(self.corrs, z_corrs, strict=True))
        return {name: float(z[name]) for name in self.labels}
