"""The cheapest way to one member's step, from its sizes alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

LANES = 16  # columns that a sweep carries at the price of one
NARROWEST = 0.3  # of that price, for a lone column
USUAL_PRODUCTS = 60  # of conjugate gradients
MOST_UNKNOWNS = 3000  # whose matrix is made
MOST_ENTRIES = 2.5e7  # of a Jacobian, or of the sweeps' other results
NODES_AT_ONCE = 4e6
GUIDED_PRODUCTS = 3  # of a step that the kets' matrix preconditions


class Route(Enum):
    FORWARD = auto()  # the Jacobian, from a sweep for each unknown
    BACKWARD = auto()  # the Jacobian, from an adjoint sweep for each level
    INWARD = auto()  # the matrix of a cost that is linear in the final state, from half sweeps
    PRODUCTS = auto()  # the matrix, from its product with each unknown
    CONJUGATE_GRADIENTS = auto()


@dataclass(frozen=True)
class StepSizes:
    samples: int
    inputs: int
    systems: int
    rows: int
    width: int
    kets: bool
    weighs_states: bool  # along the way
    may_go_backward: bool
    may_go_inward: bool

    @property
    def unknowns(self) -> int:
        return self.samples * self.inputs

    @property
    def size(self) -> int:
        return self.systems * self.rows * self.width

    @property
    def cases_at_once(self) -> int:
        """Of sweeps that keep their nodes."""
        return max(1, int(NODES_AT_ONCE / (self.samples * self.size)))

    @property
    def price_of_product(self) -> float:
        return 2 * max(NARROWEST, self.rows / 8)

    @property
    def products_worth_trying(self) -> float:
        """They cost half as much as the route itself."""
        return min(self.prices().values()) / 2 / self.price_of_product

    def guide(self) -> StepSizes | None:
        """That of the kets between jumps, if their matrix is worth making as a preconditioner."""
        if self.kets or self.weighs_states:
            return None
        rows, width = math.isqrt(self.rows), 2 * math.isqrt(self.width)
        own = replace(self, rows=rows, width=width, kets=True, may_go_inward=False)
        matrix = min(own.matrix_prices().values(), default=math.inf) * own.width / self.width
        products = GUIDED_PRODUCTS + matrix / self.price_of_product
        return own if products <= self.products_worth_trying else None

    def for_newton(self, unitary: bool) -> StepSizes:
        return replace(self, may_go_backward=unitary)

    def route(self) -> Route:
        prices = self.prices()
        return min(prices, key=prices.__getitem__)

    def matrix_route(self) -> Route:
        prices = self.matrix_prices()
        return min(prices, key=prices.__getitem__)

    def price_of_sweeps(self, cases: int) -> float:
        return cases * self.rows / LANES

    def prices(self) -> dict[Route, float]:
        """Of the routes that fit in memory, in sweeps of one system."""
        iterative = {Route.CONJUGATE_GRADIENTS: USUAL_PRODUCTS * self.price_of_product}
        return iterative | self.matrix_prices()

    def matrix_prices(self) -> dict[Route, float]:
        unknowns, columns = self.unknowns, self.price_of_sweeps(self.unknowns)
        small = unknowns <= MOST_UNKNOWNS
        if self.weighs_states:
            filled = min(1, self.cases_at_once * self.rows / LANES)
            return {Route.PRODUCTS: 4 * columns / filled} if small else {}
        if unknowns * self.size > MOST_ENTRIES:
            return {}
        prices = {}
        if small and unknowns**2 * self.systems * self.rows <= MOST_ENTRIES:
            prices[Route.FORWARD] = columns / 2  # each unknown joins at its own sample
            if self.may_go_inward:
                prices[Route.INWARD] = columns / 4
        if self.may_go_backward and min(unknowns, 2 * self.size) <= MOST_UNKNOWNS:
            probes = self.inputs * self.rows * (1 + self.kets)
            prices[Route.BACKWARD] = self.width / (1 + self.kets) / LANES * (1 + probes / 50)
        return prices
