"""A path between two points of the coordinates, and the nodes at which to integrate the score along it."""

from typing import NamedTuple

import numpy as np

from ngme_core.codes import Floats


class Node(NamedTuple):
    z: Floats
    velocity: Floats  # of z along the path, times the node's weight


def path_nodes(start: Floats, end: Floats, shapes: list[int], count: int) -> list[Node]:
    """The path is straight, but for the logs of nu, which are the coordinates `shapes`.

    The likelihood is smooth in the root of nu, or of 1 / nu, whichever is smaller at `start`, so that moves evenly.
    """
    power = np.copysign(0.5, end[shapes] - start[shapes])
    first, last = np.exp(power * start[shapes]), np.exp(power * end[shapes])
    nodes = []
    for point, weight in zip(*np.polynomial.legendre.leggauss(count), strict=True):
        t = (point + 1) / 2
        z, velocity = start + t * (end - start), end - start
        root = first + t * (last - first)
        z[shapes] = np.log(root) / power
        velocity[shapes] = (last - first) / (power * root)
        nodes.append(Node(z, velocity * weight / 2))
    return nodes
