"""Exceptions and warnings."""

import sys
import warnings

_INNER_MODULES = ("ringpass.", "numpy.", "contextlib")  # the last two wrap `np.errstate` functions


class ImpossibleEvidenceError(ValueError):
    """The model gives the evidence probability zero, so there is no posterior."""


class NotPositiveDefiniteError(ValueError):
    """A matrix that must be positive definite is not."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it reached its tolerance."""


class ConditioningWarning(UserWarning):
    """The problem is so badly conditioned that the answer has lost many of its digits."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INNER_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
