from typing import Any, final

from ..._common._arrays import FloatArray, IntArray
from .._batch import Batch

PATHS: tuple[str, ...]

def record_paths(calls: list[Any] | None) -> None: ...

@final
class Rings:
    def __init__(
        self,
        count: int,
        nodes: int,
        offsets: IntArray | None,
        evidence: Batch | None,
        first_edge: IntArray | None,
        closing: IntArray | None,
    ) -> None: ...

@final
class Model:
    def __init__(
        self,
        states: int,
        per_edge: bool,
        edges: FloatArray,
        kept: FloatArray,
        closing: FloatArray | None,
        log: bool,
    ) -> None: ...
    @property
    def valid(self) -> bool: ...
    @property
    def log_largest(self) -> float: ...
    @property
    def mixing(self) -> bool: ...
    @property
    def is_chain(self) -> bool: ...
    def smooth(
        self,
        rings: Rings,
        marginals: FloatArray | None,
        log_marginals: FloatArray | None,
        kind: str | None,
        pairs: FloatArray | None,
        workers: int,
    ) -> FloatArray: ...
    def smooth_short(
        self, evidence: object, pairs: str | None, mark: bool
    ) -> tuple[FloatArray, Any, Any] | None: ...
    def smooth_padded(
        self, rings: Rings, evidence: Any, ends: Any, marginals: Any, counts: Any, workers: int
    ) -> FloatArray: ...
    def filter(
        self,
        rings: Rings,
        marginals: FloatArray,
        destinations: IntArray | None,
        probabilities: FloatArray | None,
        workers: int,
    ) -> FloatArray: ...
    def decode(self, rings: Rings, states: IntArray, workers: int) -> FloatArray: ...
    def sample(self, rings: Rings, states: IntArray, workers: int) -> FloatArray: ...
