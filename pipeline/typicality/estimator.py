"""The scikit-learn estimator."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import dask
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OutlierMixin, TransformerMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted, validate_data

from typicality.christoffel.arrays import Floats
from typicality.christoffel.polynomial import Polynomial
from typicality.commands.destination import ModelSlot
from typicality.detection.block import Key
from typicality.detection.methods import METHODS, method_class, method_named
from typicality.detection.polynomials.detector import Ensemble
from typicality.detection.polynomials.fit import PolynomialFit
from typicality.detection.polynomials.streaming import OnlineScorer
from typicality.detection.polynomials.warnings import accuracy_warnings
from typicality.detection.scorer import Scorer
from typicality.engine.fit_arrays import LazyBlocks, fit_blocks, sharpen_threshold
from typicality.engine.job import start_job
from typicality.engine.output_columns import SCORE
from typicality.errors import InputError, listing
from typicality.inmemory import arraylike
from typicality.inmemory.frames import with_times_in_seconds
from typicality.inmemory.raw import features_of, raw_table
from typicality.model.absorb import require_enough_rows
from typicality.model.definition import Definition, Variables
from typicality.model.file import load_model
from typicality.model.model import Model
from typicality.settings import DEFAULT_CONTAMINATION, Flagging, Settings, Writing, is_table, parse_option
from typicality.tables.convert import combined_key
from typicality.tables.storage.place import Place


class ChristoffelDetector(OutlierMixin, TransformerMixin, BaseEstimator):
    """Outlier detection with the inverse moment matrix polynomial Q(x) = v(x)ᵀ M⁻¹ v(x).

    X has shape (rows, features) and may be a NumPy array, a pandas, polars or Arrow table, or a Dask array or
    DataFrame. On Dask input, `fit` is a parallel reduction and the other methods return lazy Dask arrays.
    Only the moments and a bounded sample are kept, so memory does not grow with the rows.

    Parameters
    ----------
    degree : int, optional
        Use the paper's polynomial of this degree. It has C(features + degree, degree) terms, at most
        5,000, and needs more rows than terms. By default polynomials of few features are combined.
    contamination : float, default 0.01
        The share of the training rows that `predict` calls outliers.
    threshold : float or "mean", optional
        Call a row an outlier if Q is above this instead. "mean" is the paper's level s(d).
    feature_transform : "none", "log" or a sequence of them, default "none"
        "log" is log(x + 0.1) / 10, for every feature or for each in turn.
    robust : bool, default False
        Refit without the rows that look like outliers.
    method : "local", "ensemble" or "polynomial", optional
        "local" judges each cell by the rest of its row, and takes text, times and missing values as they are.
        By default the method is "polynomial" if there is a degree, and otherwise "ensemble".
    roles : dict, optional
        For "local": column name to "quantity", "category", "time" or "identifier". Others are worked out.

    Attributes
    ----------
    offset_ : float
        Minus the threshold on Q, so that `decision_function` is `score_samples - offset_`.
    polynomial_ : Polynomial
        The moment matrix and the other objects of the paper, if `degree` was given.
    n_features_in_, feature_names_in_
        As everywhere in scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> angle = np.linspace(0, 2 * np.pi, 500)
    >>> noise = np.random.default_rng(0).normal(0, 0.05, (500, 2))
    >>> detector = ChristoffelDetector(degree=3).fit(np.c_[np.cos(angle), np.sin(angle)] + noise)
    >>> detector.predict([[1.0, 0.0], [0.0, 0.0]])
    array([ 1, -1])
    """

    def __init__(
        self,
        degree: int | None = None,
        *,
        contamination: float = DEFAULT_CONTAMINATION,
        threshold: float | str | None = None,
        feature_transform: str | Sequence[str] = "none",
        robust: bool = False,
        method: str | None = None,
        roles: Mapping[str, str] | None = None,
    ) -> None:
        self.degree = degree
        self.contamination = contamination
        self.threshold = threshold
        self.feature_transform = feature_transform
        self.robust = robust
        self.method = method
        self.roles = roles

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the rows of X. A weight of k counts as k copies of a row; y is ignored."""
        self.__dict__.pop("_model", None)
        model, blocks = self._absorb(X, sample_weight, None)
        require_enough_rows(model)
        model.set_rule(model.flagging)
        sharpen_threshold(blocks, model)
        self._model = model
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Add rows to the fit. The scores are those of one `fit` to all the rows so far."""
        self._model, _ = self._absorb(X, sample_weight, getattr(self, "_model", None))
        return self

    def _absorb(self, X: Any, weights: Any, earlier: Model | None) -> tuple[Model, LazyBlocks]:
        if earlier and earlier.definition.window:
            raise InputError("a model with a window takes new rows through typicality.update, which knows their dates.")
        X = self._validated(X, reset=earlier is None, least_rows=1)
        definition = self._define(X, earlier)
        if earlier and definition != earlier.definition:
            raise InputError(
                "method, degree, robust, roles and feature_transform cannot change between calls of partial_fit."
            )
        rule = "contamination" if self.threshold is None else "threshold"
        flagging = Flagging(**{rule: parse_option(rule, getattr(self, rule), rule)})
        blocks = arraylike.blocks_of(X, weights, definition.variables, earlier.positions if earlier else 0)
        model = fit_blocks(blocks, definition, earlier)
        if weights is not None and not model.summaries:
            raise InputError("every sample weight is zero.")
        model.flagging = flagging
        if isinstance(fit := model.fit, PolynomialFit):
            model.warnings = accuracy_warnings(fit.recipe, fit.profiles, lambda _: "")
        for message in model.warnings:
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return model, blocks

    def _define(self, X: Any, earlier: Model | None) -> Definition:
        count, given = self.n_features_in_, self.feature_transform
        names = tuple(getattr(self, "feature_names_in_", _unnamed(count)))
        each = [given] * count if isinstance(given, str) else list(given)
        if len(each) != count or isinstance(given, dict):
            raise InputError(f"feature_transform must be one name, or a sequence of {count}: one per feature.")
        transforms = tuple(parse_option("transform", name, "feature_transform") for name in each)
        degree = None if self.degree is None else parse_option("degree", self.degree, "degree")
        robust = parse_option("robust", self.robust, "robust")
        method, roles = method_named(self.method, degree), parse_option("roles", self.roles or {}, "roles")
        variables = earlier.definition.variables if earlier else Variables(names, transforms)
        if not method.reads_raw_tables:
            if roles:
                raise InputError('roles is for method="local". The other methods take every feature as a quantity.')
            return Definition(replace(variables, transforms=transforms), method(count, degree, robust))
        if earlier:
            columns = tuple(replace(column, role=roles.get(column.name)) for column in earlier.method.columns)
        else:
            first = (
                raw_table(next(iter(X.to_delayed())).compute() if is_table(X) else X[:1].compute())
                if dask.is_dask_collection(X)
                else X
            )
            columns, orders = features_of(first.rename_columns(names), roles)
            variables = Variables(names, ("none",) * count, raw=columns, date_orders=orders)
        return Definition(variables, method(count, None, robust, columns))

    @property
    def _is_raw(self) -> bool:
        return self.method in METHODS and method_class(self.method or "").reads_raw_tables

    def _validated(self, X: Any, *, reset: bool, least_rows: int) -> Any:
        if dask.is_dask_collection(X):
            validate_data(self, arraylike.header_of(X), reset=reset)
            return X
        if not self._is_raw:
            return validate_data(self, with_times_in_seconds(X), reset=reset, ensure_min_samples=least_rows)
        table = raw_table(X, least_rows)
        names = X.columns if isinstance(X, pd.DataFrame) else table.column_names if is_table(X) else None
        validate_data(self, pd.DataFrame(np.zeros((1, table.num_columns)), columns=names), reset=reset)
        if table.num_rows < least_rows:
            raise InputError("X has no rows (n_samples = 0).")
        return table

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = self._is_raw
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def _ready(self) -> Model:
        """The model with its threshold, which `partial_fit` leaves until it is needed."""
        check_is_fitted(self)
        if not self._model.thresholds:
            require_enough_rows(self._model)
            self._model.set_rule(self._model.flagging)
        return self._model

    def _to_block(self) -> Callable[[Any], Floats]:
        return partial(
            arraylike.to_named_block,
            getattr(self, "feature_names_in_", None),
            self._model.scoring,
        )

    def _map(
        self,
        X: Any,
        function: Callable[[Scorer, Floats], Any],
        writing: Writing,
        dtype: type = float,
        width: int | None = None,
    ) -> Any:
        apply = partial(_apply, function, self._ready().scorers(writing)[None], self._to_block())
        X = self._validated(X, reset=False, least_rows=0)
        return arraylike.map_rows(apply, X, dtype, width) if dask.is_dask_collection(X) else apply(X)

    def transform(self, X: Any) -> Any:
        """Q, shape (rows, 1): at least 1, and higher for more unusual rows."""
        return self._map(X, lambda scorer, x: scorer.detector.score(x)[:, None], Writing(), width=1)

    def score_samples(self, X: Any) -> Any:
        """-Q: higher for more normal rows, as scikit-learn has it."""
        return self._map(X, lambda scorer, x: -scorer.detector.score(x), Writing())

    def decision_function(self, X: Any) -> Any:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Any:
        """-1 for outliers and 1 for the other rows."""
        return self._map(X, lambda scorer, x: np.where(scorer.decide(x).flags, -1, 1), Writing(), int)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of -log(Q / s(d)): higher if the rows are more typical of the fit. y is ignored.

        It says nothing of detection. To tune on labels, give the search a scorer of `decision_function`.
        """
        logs = self._map(X, lambda scorer, x: -np.log(scorer.detector.score(x) / scorer.detector.level), Writing())
        return float(np.nanmean(logs))

    def pvalues(self, X: Any) -> Any:
        """The chance that a new row like the training rows is at least as unusual as each of these."""
        return self._map(X, lambda scorer, x: scorer.decide(x, pvalues=True).pvalues, Writing(pvalues=True))

    def explain(self, X: Any) -> Any:
        """Each feature's share of the blame, shape (rows, features). A row's shares add up to 1."""
        width = getattr(self, "n_features_in_", None)
        return self._map(X, lambda scorer, x: scorer.detector.blame(x).T, Writing(explain=True), width=width)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The name of `transform`'s one column. `input_features`, if given, must be those of the fit."""
        check_is_fitted(self)
        if input_features is not None:
            if not np.array_equal(getattr(self, "feature_names_in_", input_features), input_features):
                raise InputError("input_features is not equal to feature_names_in_.")
            if len(input_features) != self.n_features_in_:
                raise InputError(
                    f"input_features should have length equal to number of features ({self.n_features_in_})."
                )
        return np.array([SCORE], dtype=object)

    @property
    def offset_(self) -> float:
        return -self._as_attribute().thresholds[None]

    def _as_attribute(self) -> Model:
        """`hasattr` and the notebook display expect a missing attribute, not an error about too few rows."""
        try:
            return self._ready()
        except InputError as error:
            raise NotFittedError(str(error)) from None

    @property
    def _detector(self) -> Ensemble:
        return self._ready().fit.detectors[None]

    @property
    def polynomial_(self) -> Polynomial:
        if self._as_attribute().method.degree is None:
            raise AttributeError("polynomial_ needs a degree: the other methods combine several polynomials.")
        (term,) = self._detector.terms
        assert term.moments is not None
        return Polynomial(term.moments, term.factor, self._detector.score, self._to_block())

    def online(self) -> OnlineScorer:
        """Continue from this fit one row at a time. The estimator itself does not change."""
        model = self._ready()
        if not isinstance(model.fit, PolynomialFit):
            raise InputError(f"the method {model.method.name} cannot be continued row by row. Use partial_fit.")
        if model.method.robust:
            raise InputError(
                "a robust fit cannot be continued row by row, as it must choose its rows again. Use partial_fit."
            )
        return OnlineScorer(self._detector, model.summaries[None].weight, self._to_block())

    def save(self, path: str | os.PathLike[str], *, storage: dict[str, Any] | None = None) -> None:
        """Write a model file that the commands take, replacing any model that is there."""
        model = self._ready()
        with start_job(Settings.parse("save", {"storage": storage})) as job:
            ModelSlot(job, job.place(os.fspath(path))).save(model)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, group: Any = ..., storage: dict[str, Any] | None = None) -> Self:
        """Open a model file. After `--by`, name one group: None for null, and a tuple for several columns."""
        model = _one_group(load_model(Place.of(os.fspath(path), storage)), group)
        if alarm := model.flagging.false_alarm:  # An estimator needs a threshold on the score.
            level = model.fit.reference(None).alarm_level(alarm)
            model.set_rule(Flagging(threshold=model.detectors[None].score_of_member(level)))
        variables, method = model.definition.variables, model.method
        transform = variables.transforms[0] if len(set(variables.transforms)) == 1 else variables.transforms
        self = cls(method.degree, **model.flagging.given(), feature_transform=transform, robust=method.robust)
        if method.reads_raw_tables:
            self.method, self.roles = (
                method.name,
                {each.name: each.role for each in method.columns if each.role} or None,
            )
        self._model, self.n_features_in_ = model, method.features
        if variables.features != _unnamed(method.features):
            self.feature_names_in_ = np.array(variables.features, dtype=object)
        return self


def _unnamed(count: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(count))


def _apply(
    function: Callable[[Scorer, Floats], Any], scorer: Scorer, to_block: Callable[[Any], Floats], rows: Any
) -> Any:
    return function(scorer, to_block(rows))


def _key(value: Any) -> Key:
    return None if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _one_group(model: Model, group: Any) -> Model:
    variables = model.definition.variables
    if not variables.by:
        if group is not ...:
            raise InputError("this model has no groups. Leave group out.")
        return model
    key = combined_key(list(map(_key, group))) if isinstance(group, tuple) else _key(group)
    if group is ... or (served := model.fit.served_by(key)) not in model.detectors:
        known = [each for each in model.summaries if model.fit.served_by(each) in model.detectors]
        raise InputError(f"this model has one fit per {variables.by}. Give group as one of {listing(known)}.")
    definition = replace(model.definition, variables=replace(variables, groups=()))
    thresholds: dict[Key, float] = {None: model.thresholds[served]} if served in model.thresholds else {}
    return Model(definition, model.fit.of_group(key), model.positions, model.flagging, thresholds, model.shards)
