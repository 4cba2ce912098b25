"""Loopy belief propagation on a discrete ring, on any engine's `Edges.iterate`."""

from ._iteration import propagate

__all__ = ["propagate"]
