"""The command line: flags onto the functions of `typicality.api`, and errors onto exit statuses."""

import atexit
import dataclasses
import gc
import json
import logging
import os
import signal
import sys
import traceback
from collections.abc import Callable
from importlib import import_module
from typing import Any, NoReturn

import click

import typicality
from typicality import console
from typicality.errors import InputError, RunError
from typicality.progress import log, printable, redact
from typicality.settings import COMMAND_OPTIONS, Running, flag_of, options_of

ALERT_STATUS = 3
_NOT_FOR_REPAIR = ("faults", "strict", "keep_bad_lines")
_PATH_HELP = {"model": ("FILE", "The model file."), "out": ("DIR", "The folder to write scores to.")}


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(typicality.__version__, prog_name="typicality")
def cli() -> None:
    """Find the wrong cells and unusual rows in Parquet and text tables of any size. Start with scan.

    Exit status: 0 done, 2 the call or the input is wrong, 3 a batch has a problem or more was flagged than
    --max-flagged allows, 1 anything else.
    """


def _flags(*groups: type) -> list[click.Parameter]:
    """A flag that is not given has the value None, so that a job file can fill it in."""
    flags: list[click.Parameter] = []
    for name, option in options_of(*groups).items():
        metavar, text = option.metadata["metavar"], option.metadata["help"]
        if metavar:
            flags.append(click.Option([flag_of(name)], metavar=metavar, help=text))
        elif metavar is not None:
            flags.append(click.Option([flag_of(name)], is_flag=True, default=None, help=text))
    return flags


def _path_flags(*names: str) -> list[click.Parameter]:
    return [click.Option([flag_of(name)], metavar=_PATH_HELP[name][0], help=_PATH_HELP[name][1]) for name in names]


#: A footer or a block's notes are many thousands of objects without a cycle, so collections are made rarer.
_YOUNG_OBJECTS = 100_000


def _loaded(name: str, module: str = "typicality.api") -> Any:
    """Importing makes very many lasting objects, which the collector would walk in vain, and again at exit."""
    gc.disable()
    # The function `scan` would import pandas, to give its findings as DataFrames.
    function = getattr(import_module(module), "_scan" if name == "scan" else name)
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
    gc.enable()
    atexit.register(gc.freeze)
    return function


def _command(name: str, text: str, params: list[click.Parameter], show: Callable[[Any], str]) -> None:
    """Add a command that calls the function of the same name with its first parameter and its flags."""

    def call(as_json: bool, quiet: bool, **options: Any) -> None:
        log.setLevel(logging.WARNING if quiet else logging.INFO)
        first = options.pop(params[0].name or "") or None
        given = {key: value for key, value in options.items() if value is not None}
        outcome = _loaded(name)(first, **given)
        data = vars(outcome) if dataclasses.is_dataclass(outcome) else outcome
        if as_json:
            click.echo(json.dumps(data, indent=1, allow_nan=False))
        elif not quiet:
            click.echo(show(data))
        if data.get("alert"):
            sys.exit(ALERT_STATUS)

    output = [
        click.Option(["--json", "as_json"], is_flag=True, help="Print the result as JSON."),
        click.Option(["--quiet"], is_flag=True, help="Print only warnings and errors."),
    ]
    cli.add_command(click.Command(name, callback=call, params=[*params, *output], help=text))


for _name, _paths, _text in [
    ("scan", ("out", "model"), "Find the wrong cells in a raw table, and say what they should have been."),
    ("run", ("out", "model"), "Fit a model, then score the same rows."),
    ("fit", ("model",), "Fit a model, in one read of the input."),
    ("score", ("model", "out"), "Score rows with a stored model."),
    ("update", ("model", "out"), "Score and absorb the shards that a model has not seen."),
]:
    _config = click.Option(["--config"], metavar="FILE", help="A TOML job file. Flags override it.")
    _params = [
        click.Argument(["input"], nargs=-1),
        *_path_flags(*_paths),
        *_flags(*COMMAND_OPTIONS[_name]),
        _config,
    ]
    if _name == "scan":
        _params = [each for each in _params if each.name not in ("method", "degree", "robust", "explain")]
        _params = [each for each in _params if each.name != "keep_bad_lines"]
        _params += [
            click.Option(
                ["--robust/--no-robust"], default=None, help="Also look for clusters of outliers. Default: yes."
            ),
            click.Option(
                ["--keep-bad-lines/--no-keep-bad-lines"],
                default=None,
                help="Keep and report malformed rows of text input, and skip comments and footers. Default: yes.",
            ),
            click.Option(["--method"], hidden=True),
            click.Option(["--degree"], hidden=True),
            click.Option(["--explain"], is_flag=True, default=None, hidden=True),
        ]
    _command(_name, _text, _params, console.scan_summary if _name == "scan" else console.job_summary)

_command(
    "repair",
    "Write a table again as Parquet, with the faults that scan found mended.",
    [
        click.Argument(["input"], nargs=-1),
        click.Option(["--faults"], metavar="PATH", help="The faults that scan wrote, which you may have edited."),
        click.Option(["--out"], metavar="DIR", help="The folder to write the table to."),
        *(each for each in _flags(*COMMAND_OPTIONS["repair"]) if each.name not in _NOT_FOR_REPAIR),
        click.Option(["--config"], metavar="FILE", help="A TOML job file. Flags override it."),
    ],
    console.repair_summary,
)
_command(
    "check",
    "Judge new batches against the earlier ones, and change nothing.",
    [
        click.Argument(["input"], nargs=-1),
        *_path_flags("model"),
        *(each for each in _flags(*COMMAND_OPTIONS["check"]) if each.name not in ("faults", "top")),
        click.Option(["--config"], metavar="FILE", help="A TOML job file. Flags override it."),
    ],
    console.check_summary,
)
_command(
    "merge",
    "Merge models that were fitted apart.",
    [
        click.Argument(["models"], nargs=-1, required=True),
        *_path_flags("model"),
        *_flags(*COMMAND_OPTIONS["merge"]),
    ],
    console.job_summary,
)
_command("inspect", "Describe a model.", [click.Argument(["model"])], console.model_summary)
_command(
    "evaluate",
    "Measure scores against labels.",
    [
        click.Argument(["scores"]),
        click.Option(["--label"], metavar="COLUMN", required=True, help="True or 1 for an outlier."),
        click.Option(["--by"], metavar="COLUMN", help="Also measure each group. Default: the run's own --by."),
        *_flags(Running),
    ],
    console.evaluation_summary,
)
_command(
    "report",
    "Write one self-contained HTML page about some scores.",
    [
        click.Argument(["scores"]),
        click.Option(["--out"], metavar="FILE.html", required=True, help="The page to write."),
        click.Option(["--model"], metavar="FILE", help="The model. Default: the one that the run recorded."),
        click.Option(["--label"], metavar="COLUMN", help="Add evaluation curves against these labels."),
        click.Option(["--overwrite"], is_flag=True, default=None, help="Replace an existing page."),
        *_flags(Running),
    ],
    lambda data: f"wrote {printable(data['out'])}",
)


@cli.command()
@click.argument("model")
@click.option("--sql", metavar="duckdb|postgresql", required=True, help="The dialect.")
@click.option("--table", metavar="NAME", required=True, help="The table or view to score, such as shop.orders.")
def export(model: str, sql: str, table: str) -> None:
    """Print one SQL query that scores a table with a stored model."""
    click.echo(_loaded("export")(model, sql=sql, table=table).encode(errors="surrogateescape"))


@cli.command("compile")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="The cores to use. Default: all.")
@click.option("--quiet", is_flag=True, help="Print only warnings and errors.")
def compile_kernels(workers: int | None, quiet: bool) -> None:
    """Compile the inner loops now, so that no run has to."""
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    outcome = _loaded("compile_kernels", "typicality.commands.compile")(workers)
    if not quiet:
        folders = printable(" and ".join(outcome["folders"]))
        click.echo(f"{outcome['kernels']} kernels are ready in {folders}, and {outcome['compiled']} of them are new.")


class _Handler(logging.Handler):
    """Writes to whatever is `sys.stderr` at the time, since a progress bar replaces it to keep lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except Exception:
            self.handleError(record)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + printable(redact(record.getMessage()))


def _fail(message: object, status: int) -> NoReturn:
    click.echo(f"error: {printable(redact(str(message)))}", err=True)
    sys.exit(status)


def main() -> None:
    # Tasks are the parallelism. Idle BLAS threads would only cost start-up time and address space.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # While one thread words its findings, another would wait 5 ms for the GIL after each 1 ms kernel.
    sys.setswitchinterval(2e-4)
    handler = _Handler()
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    log.propagate = False
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        cli.main(prog_name="typicality", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        _fail(error.format_message(), 2)
    except InputError as error:
        _fail(error, 2)
    except (click.Abort, KeyboardInterrupt):
        _fail("stopped by a signal. Nothing is half-written, and the same command resumes the work.", 1)
    except (RunError, OSError) as error:
        _fail(error, 1)
    except MemoryError:
        _fail("out of memory. Use fewer --workers, features or groups, or a lower --degree.", 1)
    except Exception:  # A bug: show where, without any credential that its message may hold.
        click.echo(redact(traceback.format_exc()), err=True)
        sys.exit(1)
