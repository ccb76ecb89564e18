"""The formula stage from end to end: a parsed formula and a table give a recipe and its rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from aplm.errors import DataError, FormulaError
from aplm.formula.checks import check_predictor, check_response
from aplm.formula.limits import check_columns
from aplm.formula.partitions import Distributed, Partitions, is_dask, partitions_of
from aplm.formula.places import read_places
from aplm.formula.recipe import Recipe
from aplm.formula.request import EITHER, LINE, SMOOTH, Request
from aplm.formula.rows import (
    Rows,
    by_row,
    check_census,
    complete_rows,
    merge_censuses,
    subset_positions,
    weights_column,
)
from aplm.formula.survey import learn_states, settle_variable, survey, zone_name
from aplm.formula.syntax import Formula
from aplm.formula.table import Header
from aplm.formula.terms import Coding, Product, Term, code_terms, fewest_columns
from aplm.formula.variable import FACTOR, Batch, Variable

_SMOOTH_FROM = {SMOOTH: 3, EITHER: 10, LINE: None}  # Distinct values.


@dataclass(frozen=True)
class Options:
    """The arguments that the constructors share."""

    weights: Any
    subset: Any
    missing: str
    knots: int | tuple[Any, ...]
    knot_prior: float


def prepare(formula: Formula, frame: Any, options: Options) -> tuple[Recipe, Partitions]:
    """Return the recipe, and the training rows as partitions of `Batch`."""
    requests = formula.requests
    check_columns({request.name: 1 for request in requests})
    predictors = {
        factor.key: factor for request in reversed(requests) for factor in request.factors
    }
    expressions = [formula.response, *reversed(predictors.values())]
    numbers = {expression.key: at for at, expression in enumerate(expressions) if at}
    members = [tuple(numbers[factor.key] for factor in request.factors) for request in requests]
    smooth = {m[0] for m, request in zip(members, requests, strict=True) if request.shape == SMOOTH}

    names = tuple(dict.fromkeys(name for expression in expressions for name in expression.columns))
    rows = _read_rows(frame, names, options)
    census = rows.reduce(attrgetter("census"), merge_censuses)
    check_census(census, options.missing)
    states = learn_states(expressions, rows)
    seen = survey(expressions, states, rows)
    variables = tuple(
        settle_variable(expressions[at], states[at], seen[at], numeric=at == 0 or at in smooth)
        for at in range(len(expressions))
    )
    check_response(variables[0], seen[0])
    for at in range(1, len(variables)):
        check_predictor(variables[at], seen[at], census.used, at in smooth)
    if isinstance(rows, Distributed):
        _refuse_row_dependence(variables)

    sizes = zip(requests, members, strict=True)
    check_columns({r.name: fewest_columns([variables[v] for v in m]) for r, m in sizes})
    codings = code_terms(members, variables, [s.coded and s.coded.contrast for s in seen])
    terms = tuple(_terms(requests, members, codings, variables, options))
    _refuse_repeated_labels(terms)
    recipe = Recipe(
        formula.text,
        variables,
        terms,
        {name: (kind, zone_name(zone)) for name, (kind, zone) in census.kinds.items()},
        options.weights is not None,
        weights_column(frame, options.weights),
        None,
        census.used,
        census.missing,
        census.weightless,
    )
    return recipe, rows.map(partial(_encode, variables))


def _read_rows(frame: Any, names: tuple[str, ...], options: Options) -> Partitions:
    header = Header(frame.columns)
    weights = weights_column(frame, options.weights)
    wanted = dict.fromkeys((*names, weights) if weights else names)
    positions = [header.position(name) for name in wanted]
    if weights is None and options.weights is not None:
        weights = by_row(options.weights, frame.index, "weights")
    if options.subset is not None:
        chosen = subset_positions(frame, options.subset)
        frame = frame.iloc[chosen, positions]
        if weights is not None and not isinstance(weights, str):
            weights = pd.Series(weights).iloc[chosen]
    if is_dask(frame):  # So that the other columns are never read.
        frame = frame[[frame.columns[position] for position in positions]]
    return partitions_of(frame).map(partial(complete_rows, names=names, weights=weights))


def _encode(variables: Sequence[Variable], rows: Rows) -> Batch:
    return Batch(rows.index, tuple(variable.encode(rows) for variable in variables), rows.weights)


def _refuse_row_dependence(variables: Sequence[Variable]) -> None:
    for variable in variables:
        if not variable.rowwise:
            raise DataError(
                f"{variable.name!r} can't be computed by partition: each row's value depends on "
                "the others. Use center() or standardize(), or add it to the frame as a column."
            )


def _terms(
    requests: Sequence[Request],
    members: Sequence[tuple[int, ...]],
    codings: Sequence[Coding],
    variables: Sequence[Variable],
    options: Options,
) -> Iterator[Term]:
    interactions = [set(own) for own in members if len(own) > 1]
    for request, own, (products, labels) in zip(requests, members, codings, strict=True):
        under = request.keep is None and any(set(own) < larger for larger in interactions)
        first = variables[own[0]]
        smooth_from = None if first.kind == FACTOR else _SMOOTH_FROM[request.shape]
        knots = request.knots or options.knots
        if smooth_from and isinstance(knots, tuple):
            knots = _knot_places(knots, first, request)
        prior = request.knot_prior or options.knot_prior
        keep = under or bool(request.keep)
        knots = knots if smooth_from else 0
        term = Term(request.name, own, products, labels, smooth_from, knots, prior, keep, under)
        yield from _split(term, request) if request.split else (term,)


def _split(term: Term, request: Request) -> Iterator[Term]:
    contrast = term.products[0].contrasts[0] if len(term.variables) == 1 else None
    if contrast is None:
        raise request.span.error(
            "split=True is for a single factor. Write C(x) to treat numbers as one."
        )
    if not term.column_names:
        yield term
    for at, label in enumerate(term.column_names):
        product = Product(term.variables, (contrast[:, [at]],))
        yield replace(term, name=label, products=(product,), column_names=(label,))


def _knot_places(given: tuple[Any, ...], variable: Variable, request: Request) -> tuple[float, ...]:
    what = f"The knots of {request.name!r}"
    try:
        places = np.sort(read_places(given, variable.kind, variable.zone, what))
    except DataError as error:
        raise request.span.error(str(error)) from None
    if (np.diff(places) == 0).any():
        raise request.span.error(f"{what} repeat a place. Give each once.")
    return tuple(places.tolist())


def _refuse_repeated_labels(terms: Sequence[Term]) -> None:
    for labels in ([t.name for t in terms], [name for t in terms for name in t.column_names]):
        for label, count in Counter(labels).most_common(1):
            if count > 1:
                raise FormulaError(
                    f"Two terms or coefficients would both be labelled {label!r}. Rename the "
                    "column or level behind one of them."
                )
