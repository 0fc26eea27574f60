"""Clear errors from loading `deltalake` or `pyiceberg`, which are extras."""

from collections.abc import Iterator
from contextlib import contextmanager

from typicality.errors import InputError


@contextmanager
def importing(kind: str, why: str) -> Iterator[None]:
    """`kind` is the table's format, and `why` says what needs its library."""
    try:
        with reading_configuration():
            yield
    except ImportError as error:
        raise InputError(f'{why}. To read it, run: pip install "typicality[{kind.lower()}]" ({error}).') from None


@contextmanager
def reading_configuration() -> Iterator[None]:
    """`pyiceberg` reads its configuration even as it is imported. Its errors quote that, secrets and all."""
    try:
        yield
    except Exception as error:
        if type(error).__module__.startswith("strictyaml"):
            mark = getattr(error, "problem_mark", None)
            where = f", near line {mark.line + 1}" if mark else ""
            raise InputError(f"pyiceberg's file .pyiceberg.yaml is not valid{where}. Correct it.") from None
        if "Incompatible configurations" in str(error):
            raise InputError(
                "pyiceberg's configuration gives a key both a value and keys below it. Check the PYICEBERG_ variables."
            ) from None
        raise
