"""New effects for the levels of further grouping factors, for a simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ngme.design.design import Design
from ngme.design.groupings import labels_of
from ngme.inference.estimate import Estimate
from ngme.model.parameters import Role, covariance_root
from ngme.tables.table import Table


def with_drawn_levels(estimate: Estimate, design: Design, table: Table, seed: int) -> Estimate:
    """Return the estimate with a draw for each of the table's levels. It depends on the label, so all shards agree."""
    if not estimate.groupings:
        return estimate
    model = estimate.model
    values = estimate.values
    factors = []
    for number, ((name, columns), factor) in enumerate(
        zip(design.groupings.items(), estimate.groupings.factors, strict=True)
    ):
        if set(columns) <= set(table.names):
            factor = factor._replace(labels=labels_of(table, columns).cat.categories.tolist() or factor.labels)
        sd, corr = (np.array([[values[label] for label in model.named(name, role)]]) for role in (Role.SD, Role.CORR))
        (root,) = covariance_root(sd, corr)
        keys = pd.util.hash_array(np.array(factor.labels, object)).tolist()
        normals = np.array([np.random.default_rng([seed, number, key]).standard_normal(len(root)) for key in keys])
        no_errors = np.zeros((*normals.shape, len(root)))
        no_slopes = np.zeros((*normals.shape, len(estimate.beta)))
        factors.append(factor._replace(effects=normals @ root.T, roots=no_errors, by_beta=no_slopes))
    return replace(estimate, groupings=estimate.groupings._replace(factors=tuple(factors)))
