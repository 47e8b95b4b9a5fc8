"""The compiled kernels of ngme, on plain arrays. Only the names exported here are public."""

from ngme_core.cholesky import Cholesky
from ngme_core.elements import Elements, finite_elements
from ngme_core.gig import sample_gig
from ngme_core.lanes import BUILD

__all__ = ["BUILD", "Cholesky", "Elements", "finite_elements", "sample_gig"]
