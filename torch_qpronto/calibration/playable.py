"""The pulses that may be played: those in the problem's basis and within its limits.

A pulse is a point w, with the first pulse at zero. ‖w‖ is the root mean square of its change, in
units of the input that turns the state by about a radian.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from torch_qpronto.calibration.rules import Rules
from torch_qpronto.calibration.tables import Parabolas

if TYPE_CHECKING:  # functions import it themselves, which keeps the package quick to import
    import scipy

STEP = 1e-4  # of central differences
IN_BASIS = 1e-5  # of a pulse's size, which single precision can still tell
BROKEN = 1e-6  # c of a first pulse that only rounding puts outside a limit
INSIDE, AIMED = -1e-11, -1e-7  # c that a pulse must have, and that a projection aims at
IDLE = 1e-12  # in the Gram matrix of the unknowns, a smaller share is rounding
CUTS, MOST_CUTS, HALVINGS = 20, 1000, 12  # rounds of cuts, and planes in all
DEEPER = 0.5
# True tangents leave the centre inside, so no projection on them is longer than its move. By this
# factor longer, they have gone astray, as on a limit that is not convex.
ASTRAY = 2


@dataclass(frozen=True)
class Playable:
    """Tables stand in for the problem wherever they are exact. Elsewhere it needs the `rules`."""

    chart: scipy.sparse.csr_array  # from w to the unknowns of the rules
    basis: Parabolas  # from w to the samples: exact, or else their slope at the first pulse
    limits: Parabolas  # from the samples to c ≤ 0
    is_linear: bool  # whether `basis` is exact
    is_tabulated: bool  # whether both tables say all
    rules: Rules | None

    @classmethod
    def of(cls, rules: Rules, chart: scipy.sparse.csr_array | None = None) -> Playable:
        """A `chart` that is given is that of an earlier call."""
        import scipy

        first, zero = rules.start.controls.numpy().ravel(), np.zeros(rules.size)
        units = np.tile(rules.units, len(rules.start.controls))
        basis = Parabolas.of(rules.samples, zero, 1.0)
        is_linear = not rules.tuned and basis.equals(rules.samples, 1.0)
        basis = basis if is_linear else Parabolas.of(rules.samples, zero, STEP)
        if np.abs((basis.value - first) / units).max() > IN_BASIS * np.abs(first / units).max(
            initial=1
        ):
            kept = (
                "lie in the problem's basis" if rules.keeps_pins() else "keep the problem's limits"
            )
            raise ValueError(f"solution does not {kept}. Solve the problem from it as the guess.")
        if chart is None:
            roots = units[:, None] * len(rules.start.controls) ** 0.5
            chart = _orthonormal_chart(basis.slope / roots)
        if chart.shape[0] != rules.size:
            raise ValueError("The stored calibration has another basis. Pass its own problem.")
        slope, zero = scipy.sparse.csr_array(basis.slope @ chart), np.zeros(chart.shape[1])
        basis = Parabolas(zero, first, slope, scipy.sparse.csr_array(slope.shape))
        limits = Parabolas.of(rules.input_limits, first, units)
        complete = (
            is_linear and not rules.limits_states and limits.equals(rules.input_limits, units)
        )
        playable = cls(chart, basis, limits, is_linear, complete, rules)
        if not (playable.excess(zero[None]) <= BROKEN).all():
            raise ValueError(
                "solution does not keep the problem's limits, so it must not be played. Solve the "
                "problem from it as the guess, and check `feasible`."
            )
        return playable

    @property
    def knows_rules(self) -> bool:
        """False only after a file was opened without the problem that it needs."""
        return self.is_tabulated or self.rules is not None

    def needed_rules(self) -> Rules:
        if self.rules is None:
            raise ValueError(
                "A file cannot hold this problem's basis or limits, which are code. Open it with "
                "Calibration.load(path, problem) to ask for more pulses."
            )
        return self.rules

    def unknowns(self, points: np.ndarray) -> np.ndarray:
        return (self.chart @ points.T).T

    def samples(self, points: np.ndarray) -> np.ndarray:
        """(count, N · m)."""
        if self.is_linear:
            return self.basis(points)
        moved = self.needed_rules().samples(self.unknowns(points))
        return np.where(points.any(1, keepdims=True), moved, self.basis.value)

    def excess(self, points: np.ndarray) -> np.ndarray:
        """c (count, limits), which is negative inside them."""
        samples = self.samples(points)
        if self.is_tabulated:
            return self.limits(samples)
        rules, usable = self.needed_rules(), np.isfinite(samples).all(1, keepdims=True)
        samples = np.where(usable, samples, self.basis.value)  # a formula may be undefined
        parts = rules.input_limits(samples), rules.other_limits(self.unknowns(points), samples)
        return np.where(usable, np.hstack([*parts, -np.ones((len(points), 1))]), 1.0)

    def around(self, centre: np.ndarray, vectors: np.ndarray, weights: np.ndarray) -> Neighbourhood:
        """With the metric 1 + V diag(weights) Vᵀ, for orthonormal columns V."""
        table = Parabolas.of(self.excess, centre, STEP)
        table = replace(table, value=np.minimum(table.value, 0))
        return Neighbourhood(self, table, vectors, (1 + weights) ** -0.5 - 1)


def _orthonormal_chart(slope: scipy.sparse.coo_array) -> scipy.sparse.csr_array:
    """T such that `slope` T has orthonormal columns. Unknowns that move no sample are left out."""
    import scipy

    gram = scipy.sparse.csr_array(slope.T @ slope)
    squares = gram.diagonal()
    (used,) = np.nonzero(squares > IDLE * squares.max(initial=0))
    if not len(used):
        raise ValueError(
            "The problem's basis and limits leave nothing in the pulse to tune. Loosen them."
        )
    entries = squares[used] ** -0.5, (used, np.arange(len(used)))
    chart = scipy.sparse.csr_array(entries, (len(squares), len(used)))
    gram = chart.T @ gram @ chart
    if abs(gram).sum() < len(used) * (1 + 1e-6):
        return chart
    values, vectors = np.linalg.eigh(gram.toarray())
    kept = values > IDLE**0.5
    return scipy.sparse.csr_array(chart @ (vectors[:, kept] / values[kept] ** 0.5))


@dataclass(frozen=True)
class Neighbourhood:
    """Moves from a centre that keeps the limits."""

    playable: Playable
    linearised: Parabolas  # of c at the centre
    vectors: np.ndarray
    shrinks: np.ndarray  # the metric's inverse root is 1 + V diag(shrinks) Vᵀ

    def nearest(self, moves: np.ndarray) -> np.ndarray:
        """The moves within the limits that are nearest to these in the metric.

        Where a limit blocks some samples, the others make up for them as far as they can.
        """
        centre, movable = self.linearised.origin, abs(self.linearised.slope).sum(1) > 0
        tangents = [np.zeros((0, len(centre) + 1))] * len(moves)  # rows (a, b) of a · move ≤ b
        found, going = moves.copy(), np.arange(len(moves))
        for _ in range(CUTS):  # Kelley's cutting planes
            excess = self.playable.excess(centre + found[going])
            broken = (excess > INSIDE) & movable
            for index, own, is_broken in zip(going, excess, broken, strict=True):
                if count := min(is_broken.sum(), MOST_CUTS - len(tangents[index])):
                    rows = np.argsort(-np.where(is_broken, own, -np.inf))[:count]
                    new = self._tangents(found[index], rows, own[rows])
                    tangents[index] = np.vstack([tangents[index], new])
                    projected = self._projected(moves[index], tangents[index])
                    if self._length(projected) <= ASTRAY * self._length(moves[index]) + STEP:
                        found[index] = projected
                    else:  # the last one is shortened instead
                        is_broken[:] = False
            if not len(going := going[broken.any(1)]):
                break
        return self.shortened(found)

    def _tangents(self, move: np.ndarray, rows: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Of these limits at `move`. They cut a little deeper where the limit bends, since tangents
        alone only approach it from outside."""
        playable, table = self.playable, self.linearised
        slope = table.slope[rows].toarray()
        bent = np.maximum(excess - table.value[rows] - slope @ move, 0)
        if playable.is_tabulated:  # else the slope at the centre must do
            change = playable.basis.slope @ move
            slope += 2 * (playable.limits.bend[rows] * change @ playable.basis.slope).toarray()
        aim = AIMED - DEEPER * np.minimum(bent, abs(excess) + 1e-3 * bent)
        return np.column_stack([slope, aim - excess + slope @ move])

    def shortened(self, moves: np.ndarray) -> np.ndarray:
        """Each move, halved until the pulse keeps the limits. That may leave nothing of it."""
        centre, allowed = self.linearised.origin, np.maximum(self.linearised.value, INSIDE)
        moves, going = moves.copy(), np.arange(len(moves))
        for _ in range(HALVINGS):
            going = going[~(self.playable.excess(centre + moves[going]) <= allowed).all(1)]
            if not len(going):
                break
            moves[going] /= 2
        moves[going] = 0
        return moves

    def _projected(self, move: np.ndarray, tangents: np.ndarray) -> np.ndarray:
        """Lawson and Hanson's least-distance problem: min ‖y‖ with G y ≤ h, by NNLS."""
        import scipy

        slope, room = tangents[:, :-1], tangents[:, -1]
        rows = self._whitened(slope)
        matrix = -np.column_stack([rows, room - slope @ move]).T / np.linalg.norm(rows, axis=1)
        last = np.eye(1, len(matrix), len(move))[0]
        residual = matrix @ scipy.optimize.nnls(matrix, last, maxiter=100 * len(room))[0] - last
        if residual[-1] > -1e-12:  # the tangents leave no room
            return 0 * move
        return move - self._whitened(residual[:-1] / residual[-1])

    def _length(self, move: np.ndarray) -> float:
        along = move @ self.vectors
        return float(move @ move + along**2 @ ((1 + self.shrinks) ** -2 - 1)) ** 0.5

    def _whitened(self, rows: np.ndarray) -> np.ndarray:
        return rows + (rows @ self.vectors * self.shrinks) @ self.vectors.T
