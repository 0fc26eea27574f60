"""Lines that are no rows of the table: comments, and what a SQL client prints round its result."""

import re

#: A colour, a rank and a spreadsheet's #REF! have no space after the sign.
_SPACED_COMMENT = re.compile(r" *#+(\s|$)")
#: No client sets off thousands, and `5,300 rows affected` is a row of two fields.
_COUNT = r"\d+"
#: psql and sqlcmd, in any language: (600 rows), (600 row(s) affected), (600 Zeilen).
ROW_COUNT = re.compile(rf"\({_COUNT} [^\W\d]+(\(\w+\))?( [^\W\d]+){{0,2}}\)")
_PROMPT = re.compile(r"(SQL|mysql|sqlite)>.*")
_FOOTER = re.compile(
    "|".join(
        [
            ROW_COUNT.pattern,
            rf"({_COUNT}|no) (row|record)(s|\(s\))? (selected|in set|returned|affected|fetched|produced|retrieved)\b.*",
            r"(Time|Time taken|Elapsed|Completion time|Total execution time|Run Time): (real )?\d.*",
            _PROMPT.pattern,
            r"only showing top \d+ rows?",
            r"```\w*",  # Markdown puts this round text that is pasted.
            r"\x1a",  # DOS ends a file with this.
        ]
    ),
    re.IGNORECASE,
)


def starts_with_hash(line: str) -> bool:
    return line.lstrip(" ").startswith("#")


def is_spaced_comment(line: str) -> bool:
    return bool(_SPACED_COMMENT.match(line))


def may_be_tight_comment(fields: list[str]) -> bool:
    """Such as `#restarted`. With more fields it may be a row, and `#1 Field` is a name."""
    return not any(fields[1:]) and not fields[0].lstrip("#")[:1].isdigit()


def is_rule(line: str, delimiter: str) -> bool:
    """Such as `----+---` or `--,-----`. One or two dashes alone stand for missing values."""
    return not line.strip("-=+|: \t\n" + delimiter) and ("---" in line or "===" in line or "-+-" in line)


def is_prompt(line: str) -> bool:
    return bool(_PROMPT.match(line))


def is_footer(line: str, delimiter: str) -> bool:
    """A spreadsheet may have quoted it, and added delimiters."""
    return bool(_FOOTER.fullmatch(line.strip(' \t\n"' + delimiter)))
