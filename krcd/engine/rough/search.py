"""Forward selection of steps and interactions, with Bonferroni's correction for the search.

Let r_1 and r_2 be the standardised residuals of T, and of Y given T, on the smooth basis and the
terms found so far. Let Q be an orthonormal basis of the k columns that a term adds to those. Then

    |Q'r_1|^2 + |Q'r_2|^2  ~  chi-squared on 2 k degrees of freedom

is its score test. The term is added if p < 0.005 / m, where m counts the terms of its kind and
their cut points, and if that holds with a heteroskedasticity- or cluster-robust variance too. Its
"evidence" is log(0.005 / m) - log p. `scans` proposes the terms, in rounds until none is added.

Every term is a function of the covariates alone, so the search cannot fit a confounder's trace.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy import special

from krcd import _core
from krcd._typing import Floats
from krcd.engine.rough.pieces import (
    MOST_PIECES,
    Piece,
    Pieces,
    Term,
    whitener,
    width_of,
    with_lower_orders,
)
from krcd.engine.rough.sample import SearchSample
from krcd.engine.rough.scans import MAX_PARENTS, STEP_RESIDUAL_SHARE, Scan

# For each kind of term, the chance that one is added where the smooth basis is right.
FAMILYWISE_LEVEL = 0.005
EFFECTIVE_CUTS = 150  # a coordinate's cut points count as at most this many independent tests
REFINE_WITHIN = 4.0  # of the threshold, in log p: such a product's cuts may still be coarse
SHORTLIST = 8  # products tested exactly in a round, and as many more as terms have been found
STEP_PRODUCTS_TESTED = 2  # exactly, however weak they look
LEAST_GAIN = 10  # in a scan. Less is too far from any term's threshold to be worth a test
VALUES_AT_ONCE = 200_000  # terms times rows that are tested together, which bounds the memory
MOST_ROUNDS = 8  # each adds many terms, so this only bounds the time


class ForwardSearch:
    """`basis` is orthonormal, and `targets` are T and Y. Both are demeaned and weighted."""

    def __init__(self, data: SearchSample, pieces: Pieces, basis: Floats, targets: Floats) -> None:
        self.data, self.pieces, self.bases, self.left = data, pieces, [basis], targets.copy()
        self.total_squares = np.einsum("ij,ij->i", targets, targets)
        self.found: list[Term] = []
        self._update(basis)

    def run(self, room: float) -> list[Term]:
        """The terms found, each with its lower-order products, in at most `room` columns."""
        for round_ in range(MOST_ROUNDS):
            before = len(self.found)
            proposed = list(dict.fromkeys(self._proposals(triples=round_ < 2)))
            for evidence, term in self._ranked(proposed):
                least = -REFINE_WITHIN if len(term) > 1 else 0
                if evidence > least and len(self.found) > before:
                    evidence = self._ranked([term])[0][0]
                if evidence <= least:
                    continue
                term = self._refined(term)
                family = [t for t in with_lower_orders(term) if t not in self.found]
                if sum(
                    map(width_of, [*self.found, *family])
                ) <= room and self._robustly_significant(term):
                    self.found += family
                    self._add(family)
            if len(self.found) == before:
                break
        return self.found

    def _proposals(self, triples: bool) -> Iterator[Term]:
        if not len(self.residuals):
            return
        scan = self.scan
        yield from ((scan.best_step((), row, STEP_RESIDUAL_SHARE),) for row in self.pieces.orders)
        yield from scan.oblique_step()
        step_products = sorted(scan.step_products(), key=lambda pair: -pair[0])
        # The kernel's functions fit most of a product of steps, so the scan understates its gain.
        yield from (scan.recut(term) for _, term in step_products[:STEP_PRODUCTS_TESTED])
        narrow = [t for t in self.found if width_of(t) == 1 and len(t) < MOST_PIECES]
        parents = [*((line,) for line in self.pieces.linear[:MAX_PARENTS]), *narrow]
        scanned = [*scan.products(parents), *step_products, *(scan.triples() if triples else ())]
        evidence = {
            tuple(sorted(term)): round(
                _minus_log_p(gain, width_of(term)) - self._log_threshold(term), 5
            )
            for gain, term in scanned
            if gain > LEAST_GAIN
        }
        fresh = [term for term in evidence if term not in self.found]
        yield from sorted(fresh, key=lambda term: -evidence[term])[: SHORTLIST + len(narrow)]

    def _residualised(self, terms: Sequence[Term]) -> tuple[Floats, Floats]:
        """What the bases leave of the terms' columns, and those columns' total squares."""
        values = np.concatenate([self.pieces.product(term) for term in terms])
        squares = values**2 @ self.pieces.weights * self.data.copies.sum()
        values = self.data.demean_and_weight(values)
        for basis in self.bases:
            values -= (values @ basis.T) @ basis
        return values, squares

    def _new_part(self, term: Term) -> Floats:
        """An orthonormal basis of what it adds."""
        values, squares = self._residualised([term])
        return whitener(values, squares) @ values

    def _add(self, terms: Sequence[Term]) -> None:
        for term in terms:
            self.bases.append(self._new_part(term))
            self._update(self.bases[-1])
        self.bases[1:] = [np.vstack(self.bases[1:])]

    def _update(self, added: Floats) -> None:
        """`residuals` are T's, and Y's given that, with variance 1, unless they are round-off."""
        self.left -= (self.left @ added.T) @ added
        residual_df = max(self.data.nobs - sum(map(len, self.bases)), 1)
        self.residuals = (
            math.sqrt(residual_df) * whitener(self.left, self.total_squares) @ self.left
        )
        self.scan = Scan(self.pieces, self.residuals, self.data)

    def _log_threshold(self, term: Term) -> float:
        """What -log p must exceed: Bonferroni's threshold over the terms of its kind."""
        count = len(self.pieces.linear) ** len(term) / math.factorial(len(term)) / FAMILYWISE_LEVEL
        fresh = (piece for piece in term if piece.is_step and (piece,) not in self.found)
        cuts = (
            min(self.pieces.orders[row].cuts, EFFECTIVE_CUTS)
            for piece in fresh
            for row in piece.rows
        )
        return math.log(count * math.prod(cuts))

    def _ranked(self, terms: Sequence[Term]) -> list[tuple[float, Term]]:
        """By their evidence, under homoskedasticity. Over 0, it is significant."""
        found, batch = [], max(VALUES_AT_ONCE // len(self.data.copies), 1)
        for start in range(0, len(terms), batch):
            values, squares = self._residualised(terms[start : start + batch])
            scores, stop = values @ self.residuals.T, 0
            for term in terms[start : start + batch]:
                own = slice(stop, stop := stop + width_of(term))
                new = whitener(values[own], squares[own]) @ scores[own]
                gain = float(np.vdot(new, new))
                found.append(
                    (round(_minus_log_p(gain, len(new)) - self._log_threshold(term), 5), term)
                )
        return sorted(found, key=lambda pair: -pair[0])

    def _robustly_significant(self, term: Term) -> bool:
        """Whether the evidence is over 0 with a sandwich variance too, by rows or clusters."""
        new, data, gain = self._new_part(term), self.data, 0.0
        if not len(new):
            return False

        def squares(values: Floats) -> float:
            if data.groups is None:
                return float((values**2 / data.copies).sum())
            sums = np.zeros((len(values), data.groups.max() + 1))
            _core.add_by_group(values, data.groups, sums)
            return float((sums**2).sum())

        df = max(len(new) ** 2 / squares((new**2).sum(axis=0)[None]) - 1, 1e-9)
        for residual in self.residuals:
            slopes = new @ residual
            variance = max(squares(new * (residual - slopes @ new)) / len(new), 1)
            gain += df * math.log1p(slopes @ slopes / variance / df)  # from Student's to normal
        return _minus_log_p(gain, len(new)) > self._log_threshold(term)

    def _refined(self, term: Term) -> Term:
        """Try each piece in turn as linear, as a known step, and as a step at its best cut."""
        ranks = {line.rows: rank for rank, line in enumerate(self.pieces.linear)}
        # By relevance, so that the order of the formula's terms does not matter.
        term = tuple(sorted(term, key=lambda piece: (ranks.get(piece.rows, -1), piece.cut)))
        steps = [earlier[0] for earlier in self.found if len(earlier) == 1]
        for place in [*range(len(term))] * min(len(term), 2):
            rows, others = term[place].rows, (*term[:place], *term[place + 1 :])
            if len(rows) == 1 and rows[0] in self.pieces.orders:
                pieces = [Piece(rows), *(step for step in steps if step.rows == rows)]
                pieces += [
                    self.scan.best_step(others, rows[0], share)
                    for share in (STEP_RESIDUAL_SHARE, 1)
                ]
                tried = [(*term[:place], piece, *term[place + 1 :]) for piece in pieces]
                term = self._ranked(list(dict.fromkeys([term, *tried])))[0][1]
        simpler = combinations(term, len(term) - 1)
        return self._ranked([*simpler, term])[0][1] if len(term) > 1 else term


def _minus_log_p(gain: float, width: int) -> float:
    """-log p of a chi-squared with two degrees of freedom for each column, however small p is."""
    if width <= 1 or gain <= 0:
        return gain / 2
    k = np.arange(width)
    return gain / 2 - float(np.logaddexp.reduce(k * math.log(gain / 2) - special.gammaln(k + 1)))
