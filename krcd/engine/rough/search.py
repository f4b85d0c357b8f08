"""A forward search for what a smooth basis misses: steps, and products of them, lines and factors.

It reads the residuals of T and of Y on the covariates alone, so it cannot chase a confounder. A
term is a product of up to three pieces. Cumulative sums propose terms cheaply, and each is then
judged exactly, given the smooth basis and the terms before it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy import special

from krcd import _core
from krcd._typing import Floats
from krcd.engine.rough.extract import Extract
from krcd.engine.rough.pieces import MOST_PIECES, Piece, Pieces, Term, family_of, whitener, width_of
from krcd.engine.rough.scans import HIDDEN, MOST_LINES, Scan

# For each kind of term, the chance that one is admitted where the smooth basis is right.
LEVEL = 0.005
CUTS = 150  # a coordinate's cut points are as many chances as about this many independent tests
NEAR = 4.0  # a product this near admission, in log p, is refined: its cuts may be coarse still
SHORTLIST = 8  # products judged exactly in a round, and as many more as terms have been found
HIDDEN_CORNERS = 2  # judged exactly, however weak they look
LEAST_GAIN = 10  # in a scan. Less is too far from any term's threshold to be worth judging
AT_ONCE = 200_000  # terms times rows that are judged together, which bounds the memory
MOST_ROUNDS = 8  # each admits many terms, so this only bounds the time


class ForwardSearch:
    """`basis` is orthonormal on the extract, and `targets` are T and Y there, both `net`."""

    def __init__(self, data: Extract, pieces: Pieces, basis: Floats, targets: Floats) -> None:
        self.data, self.pieces, self.bases, self.left = data, pieces, [basis], targets.copy()
        self.wholes = np.einsum("ij,ij->i", targets, targets)
        self.found: list[Term] = []
        self._update(basis)

    def run(self, room: float) -> list[Term]:
        """The terms found, each with its lower-order products, in at most `room` columns."""
        for round_ in range(MOST_ROUNDS):
            before = len(self.found)
            proposed = list(dict.fromkeys(self._proposals(triples=round_ < 2)))
            for evidence, term in self._ranked(proposed):
                least = -NEAR if len(term) > 1 else 0
                if evidence > least and len(self.found) > before:
                    evidence = self._ranked([term])[0][0]
                if evidence <= least:
                    continue
                term = self._refined(term)
                family = [t for t in family_of(term) if t not in self.found]
                if sum(map(width_of, [*self.found, *family])) <= room and self._holds(term):
                    self.found += family
                    self._admit(family)
            if len(self.found) == before:
                break
        return self.found

    def _proposals(self, triples: bool) -> Iterator[Term]:
        if not len(self.residuals):
            return
        scan = self.scan
        yield from ((scan.best_step((), row, HIDDEN),) for row in self.pieces.orders)
        yield from scan.slanted()
        corners = sorted(scan.corners(), key=lambda pair: -pair[0])
        # The kernel's functions hide a corner from the scan, as splines would hide a step.
        yield from (scan.recut(term) for _, term in corners[:HIDDEN_CORNERS])
        narrow = [t for t in self.found if width_of(t) == 1 and len(t) < MOST_PIECES]
        parents = [*((line,) for line in self.pieces.lines[:MOST_LINES]), *narrow]
        scanned = [*scan.products(parents), *corners, *(scan.triples() if triples else ())]
        evidence = {
            tuple(sorted(term)): round(_surprise(gain, width_of(term)) - self._chances(term), 5)
            for gain, term in scanned
            if gain > LEAST_GAIN
        }
        fresh = [term for term in evidence if term not in self.found]
        yield from sorted(fresh, key=lambda term: -evidence[term])[: SHORTLIST + len(narrow)]

    def _left_of(self, terms: Sequence[Term]) -> tuple[Floats, Floats]:
        """What the bases leave of the terms' columns, and those columns' whole squares."""
        values = np.concatenate([self.pieces.product(term) for term in terms])
        squares = values**2 @ self.pieces.weights * self.data.copies.sum()
        values = self.data.net(values)
        for basis in self.bases:
            values -= (values @ basis.T) @ basis
        return values, squares

    def _new_part(self, term: Term) -> Floats:
        """An orthonormal basis of what it adds."""
        values, squares = self._left_of([term])
        return whitener(values, squares) @ values

    def _admit(self, terms: Sequence[Term]) -> None:
        for term in terms:
            self.bases.append(self._new_part(term))
            self._update(self.bases[-1])
        self.bases[1:] = [np.vstack(self.bases[1:])]

    def _update(self, added: Floats) -> None:
        """`residuals` are T's, and Y's given that, with variance 1, unless they are round-off."""
        self.left -= (self.left @ added.T) @ added
        spare = max(self.data.nobs - sum(map(len, self.bases)), 1)
        self.residuals = math.sqrt(spare) * whitener(self.left, self.wholes) @ self.left
        self.scan = Scan(self.pieces, self.residuals, self.data)

    def _chances(self, term: Term) -> float:
        """The log of how many terms of its kind there are, over `LEVEL`."""
        count = len(self.pieces.lines) ** len(term) / math.factorial(len(term)) / LEVEL
        fresh = (piece for piece in term if piece.is_step and (piece,) not in self.found)
        cuts = (min(self.pieces.orders[row].cuts, CUTS) for piece in fresh for row in piece.rows)
        return math.log(count * math.prod(cuts))

    def _ranked(self, terms: Sequence[Term]) -> list[tuple[float, Term]]:
        """By their evidence under constant noise. Over 0, it is more than chance would give."""
        found, batch = [], max(AT_ONCE // len(self.data.copies), 1)
        for start in range(0, len(terms), batch):
            values, squares = self._left_of(terms[start : start + batch])
            scores, stop = values @ self.residuals.T, 0
            for term in terms[start : start + batch]:
                own = slice(stop, stop := stop + width_of(term))
                new = whitener(values[own], squares[own]) @ scores[own]
                gain = float(np.vdot(new, new))
                found.append((round(_surprise(gain, len(new)) - self._chances(term), 5), term))
        return sorted(found, key=lambda pair: -pair[0])

    def _holds(self, term: Term) -> bool:
        """Whether the evidence is over 0 under uneven noise too, by rows or by clusters."""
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
        return _surprise(gain, len(new)) > self._chances(term)

    def _refined(self, term: Term) -> Term:
        """Try each piece in turn as a line, as a known step, and as a step at its best cut."""
        ranks = {line.rows: rank for rank, line in enumerate(self.pieces.lines)}
        # By relevance, so that the order of the formula's terms does not matter.
        term = tuple(sorted(term, key=lambda piece: (ranks.get(piece.rows, -1), piece.cut)))
        steps = [earlier[0] for earlier in self.found if len(earlier) == 1]
        for place in [*range(len(term))] * min(len(term), 2):
            rows, others = term[place].rows, (*term[:place], *term[place + 1 :])
            if len(rows) == 1 and rows[0] in self.pieces.orders:
                pieces = [Piece(rows), *(step for step in steps if step.rows == rows)]
                pieces += [self.scan.best_step(others, rows[0], share) for share in (HIDDEN, 1)]
                tried = [(*term[:place], piece, *term[place + 1 :]) for piece in pieces]
                term = self._ranked(list(dict.fromkeys([term, *tried])))[0][1]
        simpler = combinations(term, len(term) - 1)
        return self._ranked([*simpler, term])[0][1] if len(term) > 1 else term


def _surprise(gain: float, width: int) -> float:
    """-log p of a chi-squared with two degrees of freedom for each column, however small p is."""
    if width <= 1 or gain <= 0:
        return gain / 2
    k = np.arange(width)
    return gain / 2 - float(np.logaddexp.reduce(k * math.log(gain / 2) - special.gammaln(k + 1)))
