"""Every option, declared once. Flags, job-file keys and keyword arguments all map onto these classes."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from datetime import date, time
from numbers import Integral, Real
from typing import Any

from typicality.errors import InputError, did_you_mean
from typicality.records import FaultKind

DEFAULT_CONTAMINATION = 0.01
#: Each task holds the scores and positions of this many rows at most.
MOST_TOP = 2_000_000
ROLES = ("quantity", "category", "time", "identifier")
#: The columns, kinds and values of some faults that are none.
Dismissal = dict[str, list[str]]


def _text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or value == "":
        raise ValueError("some text")
    return os.fspath(value)


def _sheet(value: Any) -> str:
    return str(value) if isinstance(value, Integral) and not isinstance(value, bool) else _text(value)


def is_table(value: Any) -> bool:
    """Whether this is a pandas, polars, Arrow or Dask table, without importing any of them."""
    return hasattr(type(value), "columns")


def _holds_data(value: Any) -> bool:
    return is_table(value) or isinstance(value, Mapping) or getattr(value, "ndim", 1) > 1


def _paths(value: Any) -> tuple[str, ...]:
    if any(map(_holds_data, value if isinstance(value, list | tuple) else [value])):
        raise InputError(
            "the input must be paths, and this is a table in memory. Use typicality.scan(table) or "
            "typicality.ChristoffelDetector().fit_predict(table), or write the table to Parquet and name the file."
        )
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(map(_text, value if several else [value]))


def _names(value: Any) -> tuple[str, ...]:
    names = [name.strip() for name in value.split(",")] if isinstance(value, str) else value
    names = tuple(names) if isinstance(names, Iterable) else (None,)
    # The pieces of names that hold commas may repeat, until `rejoined` has put them together.
    if not all(isinstance(name, str) and name for name in names):
        raise ValueError("a list of different names")
    return names


def _batches(value: Any) -> tuple[str, ...]:
    """Names or paths."""
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return _names([_text(each) for each in value] if several else _text(value))


def _by(value: Any) -> str | tuple[str, ...]:
    """Text is split at commas only once the table shows that no column has that very name."""
    names = _text(value) if isinstance(value, str) else _names(value)
    return names[0] if isinstance(names, tuple) and len(names) == 1 else names


def _values(value: Any) -> tuple[str, ...]:
    values = value if isinstance(value, Iterable) and not isinstance(value, str) else str(value).split(",")
    if not all(isinstance(each, str | Real) and str(each).strip() for each in values):
        raise ValueError("a list of numbers or words")
    return tuple(str(each).strip() for each in values)


def _roles(value: Any) -> dict[str, str]:
    if isinstance(value, str):
        pairs = re.findall(r"\s*(.+?)\s*=\s*(\w+)\s*(?:,|$)", value)
        value = dict(pairs) if len(pairs) == value.count("=") > 0 else None
    if not isinstance(value, Mapping) or not all(isinstance(k, str) and v in ROLES for k, v in value.items()):
        raise ValueError(f"pairs such as zone=category, where a role is {', '.join(ROLES[:-1])} or {ROLES[-1]}")
    return dict(value)


def _switch(value: Any) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise ValueError("true or false")
    return str(value).lower() == "true"


def _whole(most: int) -> Callable[[Any], int]:
    def parse(value: Any) -> int:
        if not (isinstance(value, Integral | str) and str(value).isdecimal() and 1 <= int(value) <= most):
            raise ValueError(f"a whole number from 1 to {most:,}")
        return int(value)

    return parse


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return math.nan


def _share(value: Any) -> float:
    if not 0 < _number(value) < 1:
        raise ValueError("a share between 0 and 1, such as 0.01")
    return float(value)


def _level(value: Any) -> float | str:
    if value != "mean" and not 0 < _number(value) < math.inf:
        raise ValueError('a positive number or "mean"')
    return value if value == "mean" else float(value)


def _one_of(*choices: str) -> Callable[[Any], str]:
    def parse(value: Any) -> str:
        if value not in choices:
            raise ValueError(" or ".join(f'"{choice}"' for choice in choices))
        return value

    return parse


def _transform(value: Any) -> str | dict[str, str]:
    name = _one_of("none", "log")
    return {column: name(each) for column, each in value.items()} if isinstance(value, Mapping) else name(value)


def _window(value: Any) -> str:
    if not re.fullmatch(r"[1-9][0-9]*d?", str(value)):
        raise ValueError('a number of partitions such as 30, or of days such as "7d"')
    return str(value)


def _table(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError("a table of options")
    return dict(value)


def _dismissals(value: Any) -> tuple[Dismissal, ...]:
    entries = value if isinstance(value, list | tuple) else [value]
    if not all(
        isinstance(entry, Mapping) and entry and entry.keys() <= {"column", "kind", "value"} for entry in entries
    ):
        raise ValueError("tables with the keys column, kind or value")
    found = tuple({key: _cells(each) for key, each in entry.items()} for entry in entries)
    if not {kind for entry in found for kind in entry.get("kind", ())} <= set(FaultKind):
        raise ValueError(f"tables whose kind is one of {', '.join(FaultKind)}")
    return found


def _cells(value: Any) -> list[str]:
    values = value if isinstance(value, list | tuple) else [value]
    if not values or not all(isinstance(each, str | Real | date | time) for each in values):
        raise ValueError("tables in which each key has some text, a number, or a list of those")
    return [str(each).lower() if isinstance(each, bool) else str(each) for each in values]


def _option(parse: Callable[[Any], Any], metavar: str | None, help: str, default: Any = None) -> Any:
    """An option with no metavar has no flag."""
    return field(default=default, metadata={"parse": parse, "metavar": metavar, "help": help})


def _flag(help: str) -> Any:
    return _option(_switch, "", help, False)


@dataclass(frozen=True)
class Fitting:
    """What the model is. A model keeps these for good."""

    method: str | None = _option(
        _text,
        "local|ensemble|polynomial",
        "local finds wrong cells in numbers, categories and times. Default: polynomial with a degree, else ensemble.",
    )
    features: tuple[str, ...] | None = _option(
        _names, "A,B,C", "Columns to use. Default: every numeric one or, for local, every one that can help."
    )
    exclude: tuple[str, ...] = _option(_names, "A,B", "Columns to leave out of the features.", ())
    degree: int | None = _option(
        _whole(30),
        "D",
        "Use the paper's polynomial of this degree. Default: a model chosen from the table's shape.",
    )
    transform: str | dict[str, str] | None = _option(_transform, "none|log", "log is log(x + 0.1) / 10.")
    roles: dict[str, str] | None = _option(
        _roles, "A=ROLE,B=ROLE", "For local: read a column as a quantity, category, time or identifier."
    )
    missing: tuple[str, ...] | None = _option(_values, "V,V", "Values that mean missing, such as -999, in any column.")
    by: str | tuple[str, ...] | None = _option(_by, "A,B", "One model per value of these columns.")
    robust: bool | None = _option(_switch, "", "Refit without the rows that look like outliers.")
    window: str | None = _option(_window, "N|Nd", "Keep only the last N partitions, or N days, in the model.")
    window_by: tuple[str, ...] | None = _option(_names, "KEY,KEY", "The partition keys that the window counts.")


@dataclass(frozen=True)
class Flagging:
    """What is flagged. One of these at most is set."""

    contamination: float | None = _option(_share, "F", "Flag this share of the training rows. Default: 0.01.")
    threshold: float | str | None = _option(_level, "T|mean", "Flag scores above this; mean is the level s(d).")
    top: int | None = _option(_whole(MOST_TOP), "N", "Flag exactly this many rows, by score.")
    false_alarm: float | None = _option(_share, "ALPHA", "Flag rows whose p-value is at most this.")

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def or_default(self) -> "Flagging":
        return self if self.given() else Flagging(contamination=DEFAULT_CONTAMINATION)


@dataclass(frozen=True)
class Writing:
    """What is written."""

    keep: tuple[str, ...] | None = _option(_names, "A,B", "Input columns to write. Default: all.")
    only_outliers: bool = _flag("Write only flagged rows, with source_shard and source_row.")
    explain: bool = _flag("Add outlier_reason for flagged rows and, for local, outlier_expected and outlier_note.")
    pvalues: bool = _flag("Add outlier_pvalue.")
    score_missing: bool = _flag("Score rows with unusable values on the features that they have.")


@dataclass(frozen=True)
class Checking:
    """What is held against the table's rules."""

    faults: str | None = _option(
        _text, "PATH", "The Parquet folder or .csv file that every fault is written to, or that repair reads."
    )
    dismiss: tuple[Dismissal, ...] = _option(
        _dismissals, None, "Faults that are none: each entry has a column, a kind, a value, or several of these.", ()
    )


@dataclass(frozen=True)
class Repairing:
    """What a repair does besides applying the fixes that are known."""

    estimates: bool = _flag("Also apply the expected values of range faults, which are estimates.")
    drop_duplicates: bool = _flag("Drop the rows that are copies of an earlier one.")
    set_aside: bool = _flag("Send the rows that still have a fault to _set_aside in the output, with their reasons.")


@dataclass(frozen=True)
class Reading:
    """How the input is read."""

    strict: bool = _flag("Make a null, NaN, infinite or out-of-domain feature value an error.")
    skip_bad_shards: bool = _flag("Skip and list shards that are damaged or lack a feature.")
    keep_bad_lines: bool | None = _option(
        _switch,
        "",
        "Keep and report malformed rows of text input, and skip comments and footers. scan does by default.",
    )
    sheet: str | None = _option(
        _sheet, "NAME", "The sheet of a workbook, by name or by place from 1. Default: the one that is a table."
    )
    csv_encoding: str | None = _option(_text, "NAME", "Encoding of CSV input. Default: detected.")
    csv_delimiter: str | None = _option(_text, "CHAR", "Field separator of CSV input. Default: detected.")
    csv_decimal: str | None = _option(_one_of(".", ","), ".|,", "Decimal mark of CSV input. Default: detected.")
    csv_missing: tuple[str, ...] = _option(_names, "WORD,WORD", "More words that mean missing in CSV input.", ())


@dataclass(frozen=True)
class Running:
    """Where the work is done."""

    scheduler: str | None = _option(_text, "ADDRESS|FILE", "A Dask scheduler. Default: threads in this process.")
    workers: int | None = _option(_whole(4096), "N", "Local threads. Default: one per core.")
    storage: dict[str, Any] | None = _option(_table, None, "fsspec options for remote paths.")


@dataclass(frozen=True)
class Replacing:
    overwrite: bool = _flag("Replace an existing output or model.")


@dataclass(frozen=True)
class Alerting:
    max_flagged: float | None = _option(_share, "F", "Alert, with exit status 3, if more than this share is flagged.")


@dataclass(frozen=True)
class Expecting:
    expect_batch: bool = _flag("Make it a problem if no new batch has come. Implies --check.")


@dataclass(frozen=True)
class Holding:
    """What an update does about batches that are unlike the earlier ones."""

    check: bool = _flag("Check each new batch, and hold back those with a problem, with exit status 3.")
    accept: tuple[str, ...] = _option(_batches, "BATCH,BATCH", "Absorb these batches despite their problems.", ())
    take_back: tuple[str, ...] = _option(
        _batches, "BATCH,BATCH", "Take these absorbed batches out of the model and the output.", ()
    )


@dataclass(frozen=True)
class Paths:
    input: tuple[str, ...] = _option(_paths, None, "Files, folders or globs.", ())
    model: str | None = _option(_text, None, "The model file.")
    out: str | None = _option(_text, None, "The output folder.")


#: The groups of options that each command takes, besides its paths.
COMMAND_OPTIONS: dict[str, tuple[type, ...]] = {
    "scan": (Fitting, Flagging, Writing, Checking, Reading, Running, Replacing, Alerting),
    "run": (Fitting, Flagging, Writing, Checking, Reading, Running, Replacing, Alerting),
    "fit": (Fitting, Flagging, Reading, Running, Replacing),
    "score": (Flagging, Writing, Checking, Reading, Running, Replacing, Alerting),
    "update": (Fitting, Flagging, Writing, Checking, Holding, Expecting, Reading, Running, Alerting),
    "check": (Flagging, Checking, Expecting, Reading, Running, Alerting),
    "merge": (Flagging, Replacing),
    "repair": (Checking, Repairing, Reading, Running, Replacing),
}


def options_of(*groups: type) -> dict[str, Field[Any]]:
    return {option.name: option for group in groups for option in fields(group)}


ALL_OPTIONS = options_of(Paths, *COMMAND_OPTIONS["run"], Repairing, Holding, Expecting)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def parse_option(name: str, value: Any, label: str) -> Any:
    """Check and convert one value. `label` is what the user called the option."""
    try:
        return ALL_OPTIONS[name].metadata["parse"](value)
    except InputError:
        raise
    except ValueError as expected:
        shown = "" if name == "storage" else f", not {value!r}"
        raise InputError(f"{label} must be {expected}{shown}.") from None


@dataclass(frozen=True)
class Settings:
    command: str
    paths: Paths
    fitting: Fitting
    flagging: Flagging
    writing: Writing
    checking: Checking
    repairing: Repairing
    reading: Reading
    running: Running
    replacing: Replacing
    alerting: Alerting
    holding: Holding
    expecting: Expecting

    @classmethod
    def parse(cls, command: str, options: Mapping[str, Any]) -> "Settings":
        """Build from flat options, of which those that are None count as not given."""
        known = options_of(Paths, *COMMAND_OPTIONS.get(command, (Reading, Running)))
        for name in options:
            if name not in known and name != "storage":
                raise InputError(f'{command} has no option "{name}".{did_you_mean(name, known)}')
        values = {name: parse_option(name, v, flag_of(name)) for name, v in options.items() if v is not None}
        groups = (
            Paths,
            Fitting,
            Flagging,
            Writing,
            Checking,
            Repairing,
            Reading,
            Running,
            Replacing,
            Alerting,
            Holding,
            Expecting,
        )
        parts: list[Any] = [g(**{name: values[name] for name in options_of(g) if name in values}) for g in groups]
        settings = cls(command, *parts)
        if len(rules := settings.flagging.given()) > 1:
            raise InputError(f"{' and '.join(map(flag_of, rules))} each say what to flag. Give one of them.")
        if settings.reading.strict and settings.writing.score_missing:
            raise InputError("--strict refuses the rows that --score-missing would score. Give one of them.")
        return settings.with_local_by_default() if command == "run" and settings.checking.faults else settings

    @property
    def holds_back(self) -> bool:
        """Whether an update checks its batches."""
        return self.command == "update" and (self.holding != Holding() or self.expecting.expect_batch)

    def with_local_by_default(self) -> "Settings":
        """Only that method keeps what rules are learnt from."""
        is_chosen = self.fitting.method or self.fitting.degree
        return self if is_chosen else replace(self, fitting=replace(self.fitting, method="local"))

    def recorded(self) -> dict[str, Any]:
        """The options that differ from their defaults. Storage options may hold secrets and are left out."""
        groups = [group for name, group in vars(self).items() if name != "command"]
        return {
            name: value
            for group in groups
            for name, value in vars(group).items()
            if name != "storage" and value != ALL_OPTIONS[name].default
        }
