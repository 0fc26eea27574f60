"""DuckDB. Polynomials are lists of coefficients, as it would give each written-out product a vector of its own."""

import json
import re

from typicality.christoffel.arrays import Floats
from typicality.christoffel.basis import Basis
from typicality.errors import InputError
from typicality.sql.dialect import (
    GROUP,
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
)

#: All but tabs and line breaks, which a spreadsheet's header may well hold.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")


class DuckDB(Dialect):
    def name(self, name: str) -> str:
        if _CONTROL.search(name):
            raise InputError(f"the name {name!r} has a control character, which DuckDB cannot escape. Rename it.")
        return quoted(name, '"')

    def text(self, text: str) -> str:
        if text.isprintable():
            return quoted(text, "'")
        pieces = [quoted(each, "'") if each.isprintable() else f"chr({ord(each)})" for each in text]
        return f"concat({', '.join(pieces)})"

    def literal(self, number: float) -> str:
        # With no exponent it would be a decimal, whose cast is not correctly rounded.
        return text if "e" in (text := repr(float(number))) else f"{text.removesuffix('.0')}e0"

    def array(self, values: Floats) -> str:
        return f"'{json.dumps(values.tolist(), separators=(',', ':'))}'::double{'[]' * values.ndim}"

    def readings(self, column: str) -> list[Reading]:
        kind, text = f"typeof({column})", f"{column}::text"
        return [
            Reading(f"{kind} = 'FLOAT'", f"{column}::double", "single"),
            Reading(f"{kind} = 'BOOLEAN'", f"{column}::double", "boolean"),
            Reading(f"{kind} LIKE 'DECIMAL%'", f"{text}::double", "number"),
            Reading(f"{kind} = 'TIMESTAMP WITH TIME ZONE'", f"epoch({text}::timestamptz)", "time"),
            Reading(f"{kind} = 'TIMESTAMP_NS'", f"epoch_ns({text}::timestamp_ns) / 1e9", "time"),
            Reading(f"{kind} = 'DATE' OR {kind} LIKE 'TIMESTAMP%'", f"epoch({text}::timestamp)", "time"),
            Reading(f"{kind} IN ('TIME', 'TIME_NS')", f"epoch({text}::time)", "time"),
            Reading(f"{kind} = 'INTERVAL'", f"epoch({text}::interval)", "time"),
            Reading(None, f"{column}::double", "number"),
        ]

    def group_text(self, column: str) -> str:
        kind, text = f"typeof({column})", f"{column}::text"
        return case(
            [
                (f"{kind} IN ('FLOAT', 'DOUBLE')", float_text(f"{column}::double")),
                (f"{kind} LIKE 'DECIMAL%'", decimal_text(text)),
                (f"{kind} = 'TIMESTAMP WITH TIME ZONE'", f"make_timestamp(epoch_us({text}::timestamptz))::text"),
                (None, text),
            ]
        )

    def sum_of_squares(self, basis: Basis, variables: list[str], polynomials: Floats, cancelled: float = 0) -> str:
        monomials = ", ".join(" * ".join(variables[j] for j in word) or "1e0" for word in basis.words)
        matrix = self.array(polynomials[0]) if len(polynomials) == 1 else f"({self.array(polynomials)})[{GROUP}]"
        v, c, each = f"{PREFIX}v", f"{PREFIX}c", f"{PREFIX}each"
        value = f"list_inner_product({c}, {v})"
        if cancelled:
            sizes = [f"list_transform({name}, lambda {each}: abs({each}))" for name in (c, v)]
            noise = f"{self.literal(cancelled)} * list_inner_product({', '.join(sizes)})"
            value = f"CASE WHEN abs({value}) > {noise} THEN {value} ELSE 0 END"
        squares = f"list_sum(list_transform({matrix}, lambda {c}: {self.square(value)}))"
        # A list of one item gives the monomials a name, so that they are worked out once for all the polynomials.
        return f"list_transform([[{monomials}]], lambda {v}:\n        {squares})[1]"

    def select(self, table: str, steps: list[Columns | Lookup], added: dict[str, str], products: int) -> str:
        parts, own, previous = [], [], f"{table} AS {SOURCE}"
        for number, step in enumerate(steps, 1):
            if isinstance(step, Lookup):
                body, names = f"SELECT * FROM {previous} {step.join}", step.names
            else:
                body, names = f"SELECT *,\n{select_list(step.expressions)}\nFROM {previous}", list(step.expressions)
            own += names
            previous = f"{PREFIX}step{number}"
            parts.append(f"-- {step.comment}\n{previous} AS ({body})")
        steps_text = ",\n".join(parts)
        select = f"SELECT * EXCLUDE ({', '.join(own)}),\n{select_list(added)}\nFROM {previous}"
        return f"WITH\n{steps_text}\n{select}\n{self._no_clash(table, list(added))}"

    def _no_clash(self, table: str, added: list[str]) -> str:
        """Of two columns with one name, DuckDB would take the table's without a word."""
        listed = ", ".join(map(self.text, added))
        clashes = f"lower(column_name) IN ({listed}) OR starts_with(lower(column_name), '{PREFIX}')"
        error = "error('the table already has a column ' || column_name || '. Score a view that leaves it out.')"
        return (
            f"WHERE NOT EXISTS (FROM (DESCRIBE FROM {table})\n"
            f"    WHERE CASE WHEN {clashes}\n        THEN {error} ELSE false END)"
        )
