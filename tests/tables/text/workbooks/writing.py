"""Workbooks, written by XlsxWriter."""

import io
from datetime import date, datetime, time, timedelta

import xlsxwriter

FORMATS = {date: "dd.mm.yyyy", datetime: "mm/dd/yy hh:mm", time: "hh:mm", timedelta: "[h]:mm"}


def workbook(sheets, *, hidden=(), corner=(0, 0), **options):
    """`sheets` is the rows of one, or those of each by name. `#DIV/0!` and its like become error cells."""
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True, **options}) as book:
        formats = {kind: book.add_format({"num_format": code}) for kind, code in FORMATS.items()}
        for name, rows in (sheets if isinstance(sheets, dict) else {"Sales": sheets}).items():
            sheet = book.add_worksheet(name)
            if name in hidden:
                sheet.hide()
            for r, row in enumerate(rows, corner[0]):
                for c, value in enumerate(row, corner[1]):
                    if isinstance(value, str) and value.startswith("#"):
                        sheet.write_formula(r, c, "=1/0", None, value)
                    elif value is not None:
                        sheet.write(r, c, value, formats.get(type(value)))
    return file.getvalue()
