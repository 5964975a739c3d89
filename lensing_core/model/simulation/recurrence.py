"""Wigner's d^ℓ_mn(θ) for single ℓ, by a recurrence that is stable from the top m down.

A *group* of rings goes through it side by side, in the processor's registers. The nodes in ℓ and
the orders m are taken in blocks, so that the sums over the nodes stay in the fastest cache.
"""

import math
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lensing_core.compute.compiled import Kernel
from lensing_core.compute.helpers import helper
from lensing_core.compute.lanes import Lanes, Memory
from lensing_core.sky.grid import Array

RINGS = 32  # of a group
NODES_TOGETHER = ORDERS_TOGETHER = 32
# The rows of the table of one node, which has a column for each m of a block.
ORDER, BY_N, BY_M, ABOVE, REAL, IMAGINARY = TABLE_ROWS = range(6)


class Rings(NamedTuple):
    """Where the recurrence runs.

    Attributes
    ----------
    ell, spin
        The nodes. The two *sides* have n = −spin and n = +spin.
    angles
        `[group, 1 / sin θ and cot θ, ring]`.
    starts, tops
        `[node, group, ring]`: the m at which each starts; and the highest of each group.
    seeds
        `[node, side, group, ring]`: d at the start.
    """

    ell: Array
    spin: int
    angles: Array
    starts: Array
    tops: Array
    seeds: Array


def _steps(is_summing: bool) -> Any:
    """Return the steps of one group from column `count` − 1 of a `table` down to column 0.

    The `state` holds d at the next m, d at the last, and Σ d². If it `is_summing`, row m of the
    `sums` gains d times the table's term instead: the real parts, and then the imaginary ones.
    """

    def typed(
        context: Any,
        state: Any,
        angles: Any,
        starts: Any,
        seeds: Any,
        table: Any,
        sums: Any,
        count: Any,
    ) -> Any:
        kinds = state, angles, starts, seeds, table, sums

        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            def memory(number: int, start: Any) -> Memory:
                return Memory(context, builder, kinds[number], given[number], start)

            index = given[6].type
            kept, trigonometry, first, seed = (memory(k, index(0)) for k in range(4))
            by_sine, cotangent = (trigonometry.load(k * RINGS, width=RINGS) for k in (0, 1))
            start, at_start = first.load(0, width=RINGS), seed.load(0, width=RINGS)
            loaded = (kept.load(k * RINGS, width=RINGS).value for k in range(3))
            places = [cgutils.alloca_once_value(builder, value) for value in loaded]
            with cgutils.for_range(builder, given[6]) as loop:
                m = builder.sub(builder.sub(given[6], index(1)), loop.index)
                column = [memory(4, m).repeated(k * ORDERS_TOGETHER, RINGS) for k in TABLE_ROWS]
                here, higher, squares = (Lanes(builder, builder.load(place)) for place in places)
                here = at_start.where_equal(start, column[ORDER], otherwise=here)
                slope = column[BY_N] * by_sine - column[BY_M] * cotangent
                builder.store((slope * here - column[ABOVE] * higher).value, places[0])
                builder.store(here.value, places[1])
                if is_summing:
                    row = memory(5, builder.mul(m, index(2 * RINGS)))
                    for at, part in ((0, column[REAL]), (RINGS, column[IMAGINARY])):
                        row.store(row.load(at, width=RINGS) + part * here, at)
                else:
                    builder.store((squares + here * here).value, places[2])
            for k, place in enumerate(places):
                kept.store(Lanes(builder, builder.load(place)), k * RINGS)

        return types.void(*kinds, types.intp), generate

    return intrinsic(typed)


_add_terms, _add_squares = _steps(True), _steps(False)


@helper
def _fill_table(
    tables: Array, rings: Rings, node: int, low: int, gradient: Array, curl: Array
) -> None:
    """Fill those of both sides, for the orders from `low` on. Any above ℓ are never read."""
    ell, plus, minus = rings.ell[node], tables[0], tables[1]
    for k in range(ORDERS_TOGETHER):
        m = float(min(low + k, ell))
        inverse = 1 / math.sqrt((ell + m) * (ell - m + 1))
        plus[ORDER, k] = minus[ORDER, k] = m
        plus[BY_N, k], minus[BY_N, k] = -2 * rings.spin * inverse, 2 * rings.spin * inverse
        plus[BY_M, k] = minus[BY_M, k] = 2 * m * inverse
        plus[ABOVE, k] = minus[ABOVE, k] = math.sqrt((ell - m) * (ell + m + 1)) * inverse
    for k in range(ORDERS_TOGETHER):
        g = gradient[low + k, node] if low + k < len(gradient) else 0j
        c = curl[low + k, node] if low + k < len(curl) else 0j
        plus[REAL, k], plus[IMAGINARY, k] = g.real - c.imag, g.imag + c.real
        minus[REAL, k], minus[IMAGINARY, k] = g.real + c.imag, c.real - g.imag


@Kernel
def descend(
    states: Array, rings: Rings, gradient: Array, curl: Array, tables: Array, sums: Array
) -> None:
    """Add (g + ic) d and (g* + ic*) d, over the nodes, to the two sides' `sums`.

    g and c are `[m, node]`, and the sums are `[side, group, m, 2 × ring]`. Without room for any,
    the `states` `[node, side, group, 3 × ring]` get d at m = −1, d at m = 0, and Σ d². Otherwise
    they need only hold a block of nodes. `tables` is scratch space, `[node, side, row, m]`.
    """
    for first in range(0, len(rings.ell), NODES_TOGETHER):
        last, top = min(first + NODES_TOGETHER, len(rings.ell)), -1
        offset = first if sums.size else 0
        for node in range(first, last):
            for group in range(len(rings.angles)):
                top = max(top, rings.tops[node, group])
                for side in range(2):
                    for i in range(3 * RINGS):
                        states[node - offset, side, group, i] = 0
        for low in range(top - top % ORDERS_TOGETHER, -1, -ORDERS_TOGETHER):
            for node in range(first, last):
                _fill_table(tables[node - first], rings, node, low, gradient, curl)
            for group in range(len(rings.angles)):
                for side in range(2):
                    for node in range(first, last):
                        count = min(ORDERS_TOGETHER, rings.tops[node, group] + 1 - low)
                        if count <= 0:
                            continue
                        state, table = (
                            states[node - offset, side, group],
                            tables[node - first, side],
                        )
                        angles, starts = rings.angles[group], rings.starts[node, group]
                        seeds, rows = rings.seeds[node, side, group], sums[side, group, low:]
                        if sums.size:
                            _add_terms(state, angles, starts, seeds, table, rows, count)
                        else:
                            _add_squares(state, angles, starts, seeds, table, rows, count)
