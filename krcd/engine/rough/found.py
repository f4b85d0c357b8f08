"""Add to a study's smooth basis B(X) the thresholds and interactions that it misses.

On a sample of the rows, T and Y are regressed on the B that AIC chooses. `search.ForwardSearch`
then selects terms such as 1(x_j > c) and x_j x_k 1(x_l > c) that predict the residuals
T - E[T | B] and Y - E[Y | T, B]. Every later fit of the study has those terms.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from krcd import _core
from krcd._typing import Floats
from krcd.engine.algebra import mirrored
from krcd.engine.basis.sieve import Sieve
from krcd.engine.basis.terms import Products, evaluate, width
from krcd.engine.budgets import MAX_SEARCHED_TERMS, ROWS_PER_SEARCHED_TERM
from krcd.engine.gram import Gram
from krcd.engine.rough.pieces import Pieces, columns_of
from krcd.engine.rough.sample import SearchSample, draw_sample
from krcd.engine.rough.search import ForwardSearch
from krcd.engine.selection.smooth import Choice, Smooth

# The sample's size. A term too weak to be found in it biases the effect by about 10 / rows: for the
# fewest, a third of a standard error at N = 200,000. Between the two, rows times columns is fixed.
MIN_SEARCH_ROWS, MAX_SEARCH_ROWS, MAX_SEARCH_VALUES = 15_000, 60_000, 2_500_000
MOST_INPUTS = 100  # the most relevant. Each is sorted, and scanned with every parent


def with_rough_terms(smooth: Smooth) -> Smooth:
    """Its space gains the steps, and its roles the terms."""
    space, roles = smooth.space, smooth.roles
    room = min(smooth.residual_df / ROWS_PER_SEARCHED_TERM, MAX_SEARCHED_TERMS)
    inputs = [row for row in dict.fromkeys([*roles.active, *space.inputs]) if row in space.inputs]
    if room < 1 or not inputs:
        return smooth
    sieve = smooth.sieve()
    # The search holds its basis for every row, and only proposes terms, so a rough fit will do.
    searched = smooth.narrowed() if space.linear_only else smooth
    by_row = width(searched.every(sieve)) + 2 * len(inputs)  # each input is centred, and sorted
    limit = min(max(MAX_SEARCH_VALUES // by_row, MIN_SEARCH_ROWS), MAX_SEARCH_ROWS)
    data = draw_sample(space, limit)
    choice, basis, targets = _smooth_fit(searched, sieve, data)
    factors = [factor for factor in space.factors if 1 < len(factor) <= room]
    terms = ForwardSearch(data, Pieces(data, inputs[:MOST_INPUTS], factors), basis, targets).run(
        room
    )
    if not terms:
        whole = space.rows.nobs <= limit and space.absorption is None and searched is smooth
        return smooth._replace(first=choice) if whole else smooth
    steps = dict.fromkeys(piece for term in terms for piece in term if piece.is_step)
    rows = {step: row for row, step in enumerate(steps, space.coordinates.size)}
    return smooth._replace(
        space=space.with_steps([piece.step for piece in steps]),
        roles=replace(roles, found=Products(columns_of(terms, rows, space.coordinates.constant))),
    )


def _smooth_fit(smooth: Smooth, sieve: Sieve, data: SearchSample) -> tuple[Choice, Floats, Floats]:
    """AIC's choice, its orthonormal basis on the sample, and T and Y there.

    A richer basis would fit a part of each step, and so make it harder to find.
    """
    parts = smooth.every(sieve)
    values = evaluate(parts, data.z)
    squares = values**2 @ data.root_weights**2 if data.effects else None
    products = np.zeros((len(values), len(values)))
    _core.add_gram(data.demean_and_weight(values), None, products)
    gram = Gram(
        parts, mirrored(products), products.diagonal() if squares is None else squares, None
    )
    choice = smooth.choose(sieve, gram, min(smooth.nobs, round(data.nobs)))
    basis = gram.orthonormal([*smooth.always, *sieve.candidate(choice.a, choice.b)])
    targets = values[-2:].copy()
    for place, column in enumerate(basis.columns):  # in place, for this is the fit's largest array
        values[place] = values[column]
    values.resize((len(basis), values.shape[1]), refcheck=False)
    if len(basis):
        _core.transform(basis.lower, values)
    return choice, values, targets
