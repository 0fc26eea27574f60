"""A guard for the few names that a dependency does not document, and so may change in any release."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version

from typicality.errors import RunError


@contextmanager
def relying_on(package: str, name: str, *, known_in: str) -> Iterator[None]:
    """Put this round each use of `name`, which works in the version `known_in`."""
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        raise RunError(
            f"typicality needs {name}, which {package} {version(package)} lacks or has changed ({error}). "
            f"Upgrade typicality, or run: pip install {package}=={known_in}"
        ) from error
