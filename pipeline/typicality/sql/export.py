"""`export`: print a stored model as a query."""

from typicality.engine.job import Job
from typicality.errors import InputError, did_you_mean
from typicality.model.model import Model
from typicality.sql.dialect import Dialect
from typicality.sql.duckdb import DuckDB
from typicality.sql.formula import Formula
from typicality.sql.limits import coefficients_per_row, polynomials_of, refuse_inaccurate, refuse_large
from typicality.sql.names import table_parts
from typicality.sql.postgresql import PostgreSQL
from typicality.sql.query import write_query

DIALECTS: dict[str, Dialect] = {"duckdb": DuckDB(), "postgresql": PostgreSQL()}


def export(job: Job, model: Model, sql: str, table: str) -> str:
    if not isinstance(sql, str) or sql not in DIALECTS:
        raise InputError(f"--sql must be {' or '.join(DIALECTS)}, not {sql!r}.{did_you_mean(str(sql), DIALECTS)}")
    dialect, parts, fit = DIALECTS[sql], table_parts(table), polynomials_of(model)
    refuse_large(fit)
    refuse_inaccurate(model, fit)
    products = coefficients_per_row(fit)
    query = write_query(Formula.of(model), model.definition.variables, dialect, parts, products)
    job.warn(*model.warnings, *dialect.warnings(products))
    return query
