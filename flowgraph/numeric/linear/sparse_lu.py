"""The sparse factorisation Pr A Pc = L U of a chain's matrix A, of shape (states, states), by SuperLU.

Such matrices are diagonally dominant or nearly so, and their pattern is close to symmetric. So the states are ordered
by minimum degree on A + A^T, and pivots stay on the diagonal where they can, which keeps the fill many times smaller.
See Demmel, Eisenstat, Gilbert, Li and Liu, "A supernodal approach to sparse partial pivoting" (1999).
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]  # from b to the x with A x = b

_PIVOT_THRESHOLD = 1e-6  # the diagonal is given up only where it is this small beside the rest of its column


def lu_factors(matrix: sparse.sparray) -> SuperLU:
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, options={"SymmetricMode": True})
