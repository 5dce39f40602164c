"""Quadrature rules on [0, 1], as arrays of nodes and weights.

See Davis and Rabinowitz, Methods of Numerical Integration, 2nd edition (1984), section 2.7.
"""

from functools import cache

import numpy as np


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre rule, which is exact up to degree 2 * count - 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Lobatto rule, which is exact up to degree 2 * count - 3.

    It has the ends among its nodes, so that no jump can hide beside them.
    """
    legendre = np.polynomial.Legendre.basis(count - 1)
    slope = legendre.deriv()
    inner = slope.roots()
    inner = inner - slope(inner) / legendre.deriv(2)(inner)  # a Newton step, for the last digits
    nodes = np.concatenate([[-1], inner, [1]])
    return (nodes + 1) / 2, 1 / (count * (count - 1) * legendre(nodes) ** 2)
