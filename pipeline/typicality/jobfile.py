"""Job files: the options of a command, written in TOML."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from typicality.errors import InputError, did_you_mean
from typicality.settings import ALL_OPTIONS, COMMAND_OPTIONS, Flagging, Paths, options_of, parse_option

_VARIABLE = re.compile(r"\$(?:(\$)|([A-Za-z_]\w*)|\{(\w+)(?::-([^}]*))?\})")


def with_job_file(path: str | os.PathLike[str], command: str, given: dict[str, Any]) -> dict[str, Any]:
    """The job file's options for a command, overridden by those that were given.

    One file can serve several commands, so keys that only another command takes are passed over.
    """
    given = {name: value for name, value in given.items() if value is not None}
    wanted = set(options_of(Paths, *COMMAND_OPTIONS[command]))
    if given.keys() & options_of(Flagging):
        wanted -= options_of(Flagging).keys()
    options = {}
    for key, value in _load(Path(path)).items():
        name = key.replace("-", "_")
        if name not in ALL_OPTIONS:
            hint = did_you_mean(name, ALL_OPTIONS) or " The keys are the names of the flags, plus input."
            raise InputError(f'{path} has an unknown key "{key}".{hint}')
        if name in options:
            raise InputError(f'{path} sets "{name}" twice, once with a dash. Keep one.')
        if name in wanted and name not in given:
            label = f'"{key}" in {path}'
            options[name] = _anchored(name, parse_option(name, _expanded(value, label), label), Path(path).parent)
    return options | given


def _load(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
        if "\0" in text:
            raise UnicodeError
        return tomllib.loads("\n".join(re.split(r"\r\n?|\n", text)))
    except OSError as error:
        raise InputError(f"cannot read the job file {path}: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f"the job file {path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        odd = re.search("[“”‘’\u00a0\u200b]", text)
        hint = f" It holds the typographic character {odd[0]!a}: retype it." if odd else ""
        raise InputError(f"the job file {path} is not valid TOML: {error}.{hint}") from None


def _expanded(value: Any, label: str) -> Any:
    """Replace $NAME, ${NAME} and ${NAME:-default} in every string. $$ is a dollar sign."""
    if isinstance(value, list):
        return [_expanded(each, label) for each in value]
    if isinstance(value, dict):
        return {key: _expanded(each, label) for key, each in value.items()}

    def replace(match: re.Match[str]) -> str:
        dollar, bare, braced, default = match.groups()
        text = dollar or os.environ.get(bare or braced) or default
        if text is None:
            raise InputError(f"{label} uses the environment variable {bare or braced}, which is not set or empty.")
        return text

    return _VARIABLE.sub(replace, value) if isinstance(value, str) else value


def _anchored(name: str, value: Any, folder: Path) -> Any:
    """Paths are relative to the job file, because a scheduled run starts in no particular folder."""

    def anchor(path: str) -> str:
        return path if "://" in path else os.path.join(folder, os.path.expanduser(path))

    if name == "input":
        return tuple(map(anchor, value))
    is_path = name in ("model", "out", "faults") or (name == "scheduler" and value.endswith(".json"))
    return anchor(value) if is_path else value
