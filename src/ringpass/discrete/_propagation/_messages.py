"""The messages that belief propagation starts from."""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import kernels
from ..._common._arrays import FloatArray, as_nonnegative, first_true, place


def initial_messages(initial: Any, shape: tuple[int, ...]) -> tuple[FloatArray, FloatArray]:
    if initial is None:
        return np.full(shape, 1 / shape[-1]), np.full(shape, 1 / shape[-1])
    try:
        forward, backward = initial
    except (TypeError, ValueError):
        raise ValueError("initial must be a pair of arrays, (forward, backward)") from None
    return _as_messages("initial[0]", forward, shape), _as_messages("initial[1]", backward, shape)


def _as_messages(name: str, value: Any, shape: tuple[int, ...]) -> FloatArray:
    given = as_nonnegative(name, value)
    try:
        messages = np.array(np.broadcast_to(given, shape), order="C")
    except ValueError:
        raise ValueError(f"{name} must broadcast to {shape}, but has shape {given.shape}") from None
    empty = ~messages.any(axis=-1)
    if empty.any():
        raise ValueError(f"{place(name, first_true(empty))} is all zero, so it is not a message")
    kernels.normalize(messages)
    return messages
