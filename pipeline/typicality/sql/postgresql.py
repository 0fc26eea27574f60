"""PostgreSQL. Polynomials are written out, as it has no product of arrays."""

from collections.abc import Callable

import numpy as np

from typicality.christoffel.arrays import Floats
from typicality.christoffel.basis import Basis
from typicality.errors import InputError
from typicality.sql.dialect import (
    PREFIX,
    SOURCE,
    Columns,
    Dialect,
    Lookup,
    Reading,
    case,
    decimal_text,
    float_text,
    quoted,
    select_list,
    total,
)

#: A select list may have 1,664 entries.
_COLUMNS_PER_STEP = 500
#: A cached step would have a key for every mention of a column, and the query fails at over 1,664 of them.
_UNCACHED = f"{PREFIX}uncached"
#: Compiling 630 products takes five seconds, and 8,000 take over four minutes.
_SLOW_TO_COMPILE = 2000
_JIT_ADVICE = "Run SET jit = off first, or PostgreSQL may take longer to compile this query than to run it."
#: Values are read through their text, which is exact only at this setting's default or above. The cast fails on
#: purpose, as a query has no other way to raise an error.
_EXACT_TEXT = """\
WHERE CASE WHEN current_setting('extra_float_digits')::int > 0 THEN true
    ELSE ('this query needs SET extra_float_digits = 1, not ' || current_setting('extra_float_digits'))::boolean END"""
#: This fails in the same way. As an OFFSET it is worked out by the planner, before anything is compiled.
_ZERO_WITHOUT_JIT = """\
CASE WHEN current_setting('jit') = 'off' THEN 0
    ELSE ('this query needs SET jit = off, not ' || current_setting('jit'))::bigint END"""


class PostgreSQL(Dialect):
    def name(self, name: str) -> str:
        if "\0" in name:
            raise InputError(f"the name {name!r} has a zero byte, which PostgreSQL does not allow. Rename it.")
        return quoted(name, '"') if name.isprintable() else "U&" + quoted(_escaped(name, "\\+{:06X}"), '"')

    def text(self, text: str) -> str:
        if "\0" in text:  # No text in PostgreSQL has one, and null equals nothing.
            return "NULL::text"
        # A backslash in a plain literal would mean what standard_conforming_strings says.
        is_plain = text.isprintable() and "\\" not in text
        return quoted(text, "'") if is_plain else "E" + quoted(_escaped(text, "\\U{:08X}"), "'")

    def literal(self, number: float) -> str:
        return repr(float(number))

    def array(self, values: Floats) -> str:
        return f"'{{{','.join(map(repr, values.tolist()))}}}'::float8[]"

    def readings(self, column: str) -> list[Reading]:
        # Every branch must make sense for every type, and only the cast to text does.
        has_type, text = _type_test(column), f"{column}::text"
        return [
            Reading(has_type("real"), f"{text}::real::float8", "single"),
            Reading(has_type("boolean"), f"{text}::boolean::int::float8", "boolean"),
            Reading(has_type("timestamptz"), f"extract(epoch FROM {text}::timestamptz)::float8", "time"),
            Reading(has_type("date", "timestamp"), f"extract(epoch FROM {text}::timestamp)::float8", "time"),
            Reading(has_type("time", "interval"), f"extract(epoch FROM {text}::interval)::float8", "time"),
            Reading(None, f"{text}::float8", "number"),
        ]

    def group_text(self, column: str) -> str:
        has_type, text = _type_test(column), f"{column}::text"

        def iso(time: str) -> str:
            """JSON has ISO dates whatever the DateStyle is."""
            return f"replace(to_jsonb({time}) #>> '{{}}', 'T', ' ')"

        return case(
            [
                (has_type("real"), float_text(f"{text}::real::float8")),
                (has_type("float8"), float_text(f"{text}::float8")),
                (has_type("numeric"), decimal_text(text)),
                (has_type("timestamptz"), iso(f"{text}::timestamptz AT TIME ZONE 'UTC'")),
                (has_type("date", "timestamp"), iso(column)),
                (None, text),
            ]
        )

    def sum_of_squares(self, basis: Basis, variables: list[str], polynomials: Floats, cancelled: float = 0) -> str:
        squares = []
        for coefficients in polynomials.transpose(1, 0, 2):
            value = self._horner(basis, variables, coefficients)
            if cancelled:
                size = self._horner(basis, [f"abs({name})" for name in variables], np.abs(coefficients))
                value = f"CASE WHEN abs({value}) > {self.literal(cancelled)} * ({size}) THEN {value} ELSE 0 END"
            squares.append(self.square(value))
        return total(squares, "\n        + ")

    def _horner(self, basis: Basis, variables: list[str], coefficients: Floats) -> str:
        """Such as `1 + a * (2 + a * (3)) + b * (4)`, which has one product for each coefficient."""
        parts = {k: [self.number(coefficients[:, k])] for k in np.flatnonzero(coefficients.any(axis=0)).tolist()}
        for k in range(basis.size - 1, 0, -1):
            if k in parts:
                product = f"{variables[basis.variable[k]]} * ({total(parts[k])})"
                parts.setdefault(int(basis.parent[k]), []).append(product)
        return total(parts.get(0, ["0"]))

    def select(self, table: str, steps: list[Columns | Lookup], added: dict[str, str], products: int) -> str:
        offset = _ZERO_WITHOUT_JIT if products >= _SLOW_TO_COMPILE else 0
        lines = [
            f"-- {_JIT_ADVICE}",
            "-- OFFSET 0 keeps each step from being copied into every place that uses it.",
            f"SELECT {SOURCE}.*,\n{select_list(added)}\nFROM {table} AS {SOURCE}",
            "-- JSON cannot be hashed, so the planner does not try to cache a step that mentions it.",
            f"CROSS JOIN (SELECT 'null'::json AS {_UNCACHED} OFFSET {offset}) AS {PREFIX}step0",
        ]
        for number, step in enumerate(steps, 1):
            lines.append(f"-- {step.comment}")
            if isinstance(step, Lookup):
                lines.append(step.join)
                continue
            items = list(step.expressions.items())
            for start in range(0, len(items), _COLUMNS_PER_STEP):
                columns = select_list(dict(items[start : start + _COLUMNS_PER_STEP]))
                select = f"SELECT\n{columns}\nWHERE {_UNCACHED} IS NOT NULL OFFSET 0"
                lines.append(f"CROSS JOIN LATERAL ({select}) AS {PREFIX}step{number}_{start}")
        return "\n".join([*lines, _EXACT_TEXT])

    def warnings(self, products: int) -> list[str]:
        if products < _SLOW_TO_COMPILE:
            return []
        return [f"the query has up to {products:,} products for each row. {_JIT_ADVICE}"]


def _escaped(text: str, escape: str) -> str:
    return "".join(
        "\\\\" if each == "\\" else each if each.isprintable() else escape.format(ord(each)) for each in text
    )


def _type_test(column: str) -> Callable[..., str]:
    """COALESCE turns a domain into the type that it is made from."""
    return lambda *types: f"pg_typeof(coalesce({column}, NULL)) = ANY ('{{{','.join(types)}}}'::regtype[])"
