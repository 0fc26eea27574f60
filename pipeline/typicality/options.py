"""The options of each command as keyword arguments, for editors and type checkers.

`settings` declares what each one means and how it is checked, and a test holds the two lists equal.
None stands for an option that is not given.
"""

import inspect
import os
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, Protocol, TypedDict, TypeVar, get_args

from typicality.settings import ALL_OPTIONS

Path = str | os.PathLike[str]
Paths = Path | Iterable[Path]
#: A list, or text with commas.
Names = str | Iterable[str]
_PREAMBLE = """`config` names a TOML job file, which the options override. Give at most one of `contamination`,
`threshold`, `top` and `false_alarm`. The result is the run record, whose fields docs/reference/output.md describes."""
_CONFIG = "`config` names a TOML job file, which the options override."
_Function = TypeVar("_Function", bound=Callable[..., Any])


class Table(Protocol):
    """A pandas, polars, Arrow or Dask table."""

    @property
    def columns(self) -> Any: ...


class _Common(TypedDict, total=False):
    model: Path | None
    contamination: float | None
    threshold: float | Literal["mean"] | None
    top: int | None
    false_alarm: float | None
    storage: Mapping[str, Any] | None


class _Fitting(TypedDict, total=False):
    method: Literal["local", "ensemble", "polynomial"] | None
    features: Names | None
    exclude: Names | None
    degree: int | None
    transform: Literal["none", "log"] | Mapping[str, Literal["none", "log"]] | None
    roles: str | Mapping[str, Literal["quantity", "category", "time", "identifier"]] | None
    missing: str | float | Iterable[str | float] | None
    by: Names | None
    robust: bool | None
    window: int | str | None
    window_by: Names | None


class _Reading(TypedDict, total=False):
    strict: bool | None
    skip_bad_shards: bool | None
    keep_bad_lines: bool | None
    sheet: str | int | None
    csv_encoding: str | None
    csv_delimiter: str | None
    csv_decimal: Literal[".", ","] | None
    csv_missing: Names | None
    scheduler: Path | None
    workers: int | None


class _Writing(TypedDict, total=False):
    out: Path | None
    keep: Names | None
    only_outliers: bool | None
    explain: bool | None
    pvalues: bool | None
    score_missing: bool | None
    faults: Path | None
    dismiss: Iterable[Mapping[str, Any]] | None
    max_flagged: float | None


class _Replacing(TypedDict, total=False):
    overwrite: bool | None


class RunOptions(_Fitting, _Common, _Writing, _Reading, _Replacing, total=False):
    pass


class FitOptions(_Fitting, _Common, _Reading, _Replacing, total=False):
    pass


class ScoreOptions(_Common, _Writing, _Reading, _Replacing, total=False):
    pass


class UpdateOptions(_Fitting, _Common, _Writing, _Reading, total=False):
    check: bool | None
    accept: Paths | None
    take_back: Paths | None
    expect_batch: bool | None


class CheckOptions(_Common, _Reading, total=False):
    faults: Path | None
    dismiss: Iterable[Mapping[str, Any]] | None
    max_flagged: float | None
    expect_batch: bool | None


class MergeOptions(_Common, _Replacing, total=False):
    pass


class RepairOptions(_Reading, _Replacing, total=False):
    out: Path | None
    faults: Path | Table | None
    dismiss: Iterable[Mapping[str, Any]] | None
    estimates: bool | None
    drop_duplicates: bool | None
    set_aside: bool | None
    storage: Mapping[str, Any] | None


def documented(function: _Function) -> _Function:
    """Spell out `**options` in the signature and the docstring, which is all that `help` and notebooks read."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    types = get_args(rest.annotation)[0].__annotations__
    added = [inspect.Parameter(name, rest.KEYWORD_ONLY, default=None) for name in ALL_OPTIONS if name in types]
    lines = [_PREAMBLE if "top" in types else _CONFIG, "", "Options", "-------"]
    for option in added:
        text = ALL_OPTIONS[option.name].metadata["help"]
        lines += [f"{option.name} : {_type_text(types[option.name])}", textwrap.indent(textwrap.fill(text, 96), "    ")]
    function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", *lines])
    function.__signature__ = signature.replace(parameters=[*named, *added])  # type: ignore[attr-defined]
    return function


def _type_text(kind: Any) -> str:
    names = [each.__name__ if type(each) is type else str(each) for each in get_args(kind) if each is not type(None)]
    return " | ".join(name.replace("collections.abc.", "").replace("typing.", "") for name in names)
