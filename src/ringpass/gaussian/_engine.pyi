from typing import Any

import numpy as np

from .._common._arrays import FloatArray, IntArray
from ._dynamics._form import Edges, Form
from ._observed import Observed

MEAN_ERROR: float
ROOT_ERROR: float
ROUGH: int
FAR: int
FREE: int
CONTRADICTED: int
OUTCOME: np.dtype[np.void]

def run(
    form: Form,
    observed: Observed,
    workers: int,
    means: FloatArray | None = None,
    covariances: FloatArray | None = None,
    cross_covariances: FloatArray | None = None,
    posterior: Form | None = None,
    filtering: bool = False,
) -> np.ndarray[Any, Any]: ...
def troubles(outcomes: np.ndarray[Any, Any], each: np.ndarray[Any, Any] | None = None) -> int: ...
def follow(form: Form, observed: Observed, t: FloatArray, x: FloatArray, workers: int) -> None: ...
def roots(covariances: FloatArray) -> tuple[FloatArray, IntArray]: ...
def residuals(
    plus: FloatArray | None, matrix: FloatArray, x: FloatArray, minus: FloatArray
) -> FloatArray: ...
def precision_edges(
    diagonal: FloatArray, coupling: FloatArray, n: int, out: Edges, rest: FloatArray
) -> int: ...
