"""What a user can say about a text file or a workbook."""

from dataclasses import dataclass, replace

from typicality.errors import InputError
from typicality.tables.text.demand import Demand


@dataclass(frozen=True)
class CsvOptions:
    """The --csv-* flags and their like. None means detect; `missing` holds extra words that mean missing."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    keep_bad_lines: bool = False
    sheet: str | None = None  # Of a workbook.
    demand: Demand | None = None  # Without one, every column is typed.


def checked(options: CsvOptions, name: str) -> CsvOptions:
    """Validate `options` for reading the file `name`, and resolve their alternative spellings."""
    try:
        "".encode(options.encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise InputError(
            f'{name}: unknown encoding "{options.encoding}". Give --csv-encoding a name such as cp1252.'
        ) from None
    delimiter = "\t" if options.delimiter in ("tab", r"\t") else options.delimiter
    if delimiter is not None and (len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0'):
        raise InputError(
            f"{name}: {delimiter!r} cannot be a delimiter. Give --csv-delimiter one ASCII character or 'tab'."
        )
    if options.decimal not in (None, ".", ","):
        raise InputError(f"{name}: {options.decimal!r} is no decimal mark. Give --csv-decimal '.' or ','.")
    missing = tuple(word.strip().lower() for word in options.missing)
    return replace(options, delimiter=delimiter, missing=missing)
