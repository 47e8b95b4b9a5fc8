"""The further grouping factors' columns: one for each term of each level, in blocks that subjects connect.

Nested factors give a small block for each level of the outermost. Crossed ones give one block of all their levels.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from ngme.design.rows import Rows
from ngme.engine.pool import Pool
from ngme.errors import DataError, listed
from ngme.model.model import Model
from ngme_core.blocks import Blocks
from ngme_core.codes import Ints

MAX_CROSSED = 5000  # columns in one block. A fit holds about ten copies of its 200 MB.


class Levels(NamedTuple):
    """The levels of all shards. Each list has an entry for each grouping factor."""

    labels: list[pd.Index]
    columns: list[Ints]  # (levels, terms)
    blocks: Blocks

    def columns_of(self, rows: Rows) -> Ints:
        """Return the column of each row's effects (rows, terms), for one factor after another."""
        by_factor = [np.empty((len(rows.y), 0), np.int64)]
        for factor, (labels, columns) in enumerate(zip(self.labels, self.columns, strict=True)):
            assert rows.memberships
            by_factor.append(columns[rows.memberships.levels_among(factor, labels)])
        return np.hstack(by_factor)


NO_LEVELS = Levels([], [], Blocks(np.empty(0, np.int64)))


def _connected(first: Ints, second: Ints, nodes: int) -> Ints:
    """Return the number of each node's component, in the graph with edges from `first` to `second`."""
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(nodes, nodes))
    _, component = csgraph.connected_components(graph, directed=False)
    return np.asarray(component, np.int64)


def _components_of_shard(rows: Rows) -> list[pd.Series]:
    """Return, for each factor, the component of each level that has a row, by its label."""
    assert rows.memberships
    labels = rows.memberships.labels
    starts = np.cumsum([0, *map(len, labels)])
    nodes = rows.memberships.level + starts[:-1]
    anchors = np.broadcast_to(nodes[rows.first_rows, :1][rows.subject], nodes.shape)
    is_edge = nodes != anchors
    component = _connected(anchors[is_edge], nodes[is_edge], starts[-1])
    has_row = np.bincount(nodes.ravel(), minlength=starts[-1]) > 0
    return [
        pd.Series(component[start : start + len(own)], own)[has_row[start : start + len(own)]]
        for own, start in zip(labels, starts, strict=False)
    ]


def levels_of(pool: Pool[Rows], model: Model) -> Levels:
    """Find the levels and how they nest. Too many crossed ones are refused before any matrix is made."""
    if not model.groupings:
        return NO_LEVELS
    shards = pool.map(_components_of_shard)
    labels = [_sorted(pd.concat(by_shard).index.unique()) for by_shard in zip(*shards, strict=True)]
    counts = [len(own) for own in labels]
    starts = np.cumsum([0, *counts])

    # Each shard's components are further nodes, which join the levels in them.
    level_nodes = []
    component_nodes = []
    nodes = starts[-1]
    for shard in shards:
        for own, start, components in zip(labels, starts, shard, strict=False):
            level_nodes.append(start + own.get_indexer(components.index))
            component_nodes.append(nodes + components.to_numpy())
        nodes += 1 + max(components.max() for components in shard)
    block = _connected(np.concatenate(level_nodes), np.concatenate(component_nodes), nodes)[: starts[-1]]

    terms = [len(grouping.columns) for grouping in model.groupings.values()]
    widths = np.repeat(terms, counts)
    sizes = np.bincount(block, widths).astype(np.int64)
    _check_size(sizes, dict(zip(model.groupings, counts, strict=True)))
    order = np.lexsort((block, sizes[block]))
    first_columns = np.empty(len(order), np.int64)
    first_columns[order] = np.cumsum(widths[order]) - widths[order]
    by_factor = zip(np.split(first_columns, starts[1:-1]), terms, strict=True)
    return Levels(labels, [first[:, None] + np.arange(k) for first, k in by_factor], Blocks(np.sort(sizes[sizes > 0])))


def _sorted(labels: pd.Index) -> pd.Index:
    """Return the labels by their numbers, as far as they are numbers, and then as text."""
    labels = labels.sort_values()
    numbers = pd.to_numeric(labels, errors="coerce").to_numpy(float)
    return labels[np.argsort(numbers, kind="stable")]


def _check_size(sizes: Ints, counts: dict[str, int]) -> None:
    if (sizes**2).sum() > MAX_CROSSED**2:
        factors = " and ".join(f"{count:,} levels of {listed([name])}" for name, count in counts.items())
        raise DataError(
            f"the subjects tie {sizes.max():,} effects together, among the {factors}. The limit for crossed factors "
            f"is {MAX_CROSSED:,} in one such set, and less if there are several. Make the largest factor the subject "
            "with groups=, or merge levels"
        )
