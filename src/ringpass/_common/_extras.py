"""Optional dependencies."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def is_a(value: Any, package: str, name: str) -> bool:
    """Whether `value` is of a class, which it cannot be unless the package has been imported."""
    return isinstance(value, getattr(sys.modules.get(package), name, ()))


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import in the block into advice on what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this part of ringpass needs {error.name}; install the extra ringpass[{extra}]",
            name=error.name,
        ) from error
