"""Linear mixed-effects models whose random effects, process and noise may each be heavy-tailed or skewed.

The names exported here, with `ngme.arrays` and `ngme.datasets`, are the public API.
"""

from ngme import arrays, datasets
from ngme.api import fit
from ngme.data.readers import read
from ngme.errors import ConvergenceWarning, NgmeError, NgmeWarning
from ngme.inference.control import Control
from ngme.model.density import total_variation
from ngme.model.families import GAL, NIG, Cauchy, Normal, StudentT
from ngme.model.processes import CustomProcess, DampedOscillator, Exponential, IntegratedRandomWalk, Matern, RandomWalk
from ngme.results.comparison import compare
from ngme.results.fit import Fit, load

__version__ = "0.1.0"

__all__ = [
    "GAL",
    "NIG",
    "Cauchy",
    "Control",
    "ConvergenceWarning",
    "CustomProcess",
    "DampedOscillator",
    "Exponential",
    "Fit",
    "IntegratedRandomWalk",
    "Matern",
    "NgmeError",
    "NgmeWarning",
    "Normal",
    "RandomWalk",
    "StudentT",
    "arrays",
    "compare",
    "datasets",
    "fit",
    "load",
    "read",
    "total_variation",
]
