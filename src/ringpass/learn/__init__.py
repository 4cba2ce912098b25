"""Fit hidden Markov models on rings and chains. Needs the extra ``ringpass[learn]``."""

from .._common._extras import needs_extra as _needs_extra

with _needs_extra("learn"):
    from ._emissions._custom import Emission
    from ._estimator import RingHMM
    from ._reports import EmptyStateWarning, VarianceFloorWarning

__all__ = ["Emission", "EmptyStateWarning", "RingHMM", "VarianceFloorWarning"]
