"""Refuse a model that no query can serve, and say why."""

from typicality.christoffel.factor import PROMISE
from typicality.detection.polynomials.fit import PolynomialFit
from typicality.errors import InputError
from typicality.model.describe import group_listing, group_order
from typicality.model.model import Model
from typicality.sql.doubles import error_in_doubles

MOST_FEATURES = 450
#: This holds the ensemble of any number of features that is allowed. It is largest with 23, and with 450.
MOST_PER_ROW = 50_000
#: A query with this many has about 20 MB of text.
MOST_COEFFICIENTS = 1_000_000
_INSTEAD = "or use typicality score."


def polynomials_of(model: Model) -> PolynomialFit:
    if not isinstance(model.fit, PolynomialFit):
        raise InputError(
            f"a model of the {model.method.name} method cannot be written as SQL, because it scores with neighbours "
            f"and trees as well as polynomials. Fit with --method ensemble or --degree, {_INSTEAD}"
        )
    if not model.fit.detectors:
        raise InputError("the model has too few rows to score with. Update it with more rows first.")
    return model.fit


def coefficients_per_row(fit: PolynomialFit) -> int:
    """At most this many are multiplied for a row of the largest group. Nothing is factored to tell."""
    choices = fit.recipe.choose(max(summary.support for summary in fit.summaries.values()))
    return sum(size * (size + 1) // 2 for size in (choice.views[0].size for choice in choices))


def refuse_large(fit: PolynomialFit) -> None:
    per_row, groups = coefficients_per_row(fit), len(fit.detectors)
    if fit.recipe.features > MOST_FEATURES:
        raise InputError(
            f"the query would be too large: the model has {fit.recipe.features:,} features, and the limit is "
            f"{MOST_FEATURES}. Fit with fewer --features, {_INSTEAD}"
        )
    if per_row > MOST_PER_ROW:
        raise InputError(
            f"the query would be too large: it needs {per_row:,} coefficients for each row, and the limit is "
            f"{MOST_PER_ROW:,}. Fit with fewer --features or a lower --degree, {_INSTEAD}"
        )
    if per_row * groups > MOST_COEFFICIENTS:
        raise InputError(
            f"the query would be too large: it needs {per_row:,} coefficients for each of {groups:,} groups, and the "
            f"limit is {MOST_COEFFICIENTS:,} in all. Fit with fewer groups or --features or a lower --degree, "
            f"{_INSTEAD}"
        )


def refuse_inaccurate(model: Model, fit: PolynomialFit) -> None:
    variables = model.definition.variables
    errors = {key: error_in_doubles(detector, variables.transforms) for key, detector in fit.detectors.items()}
    if keys := sorted((key for key, error in errors.items() if not error <= PROMISE), key=group_order):
        where = f" for {variables.by} = {group_listing(model, keys, 8)}" if variables.by else ""
        raise InputError(
            f"SQL works in double precision, which cannot keep this model's scores right to 1e-6{where}. The usual "
            "causes are a few huge values, nearly collinear features and a high degree. Fit with --missing for "
            f"stand-in values, --transform log, fewer --features or a lower --degree, {_INSTEAD}"
        )
