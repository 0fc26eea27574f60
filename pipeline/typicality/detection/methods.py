"""The methods, by name. A new one is a folder beside this file, and an entry here."""

from importlib import import_module

from typicality.detection.method import Method
from typicality.errors import InputError, listing

#: Each one's folder and class. Only the one that is used is imported, which a short run notices.
METHODS = {
    "polynomial": ("polynomials", "Polynomials"),
    "ensemble": ("polynomials", "Polynomials"),
    "local": ("local", "Local"),
}


def method_class(name: str) -> type[Method]:
    folder, title = METHODS[name]
    return getattr(import_module(f"typicality.detection.{folder}.method"), title)


def method_named(name: str | None, degree: int | None) -> type[Method]:
    """Without a name, a degree chooses the paper's polynomial, and no degree the ensemble."""
    name = name or ("polynomial" if degree else "ensemble")
    if name not in METHODS:
        raise InputError(f'there is no method "{name}". The methods are {listing(METHODS)}.')
    if name == "polynomial" and not degree:
        raise InputError("the method polynomial needs a degree, such as --degree 3.")
    if name != "polynomial" and degree:
        raise InputError(f"a degree is for the method polynomial, and {name} chooses its own. Leave one of them out.")
    return method_class(name)
