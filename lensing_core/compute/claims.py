"""Sharing out work inside a kernel, where waking a thread for each sweep would take too long.

A sweep is a number of pieces. Each thread goes through all of them, from a start of its own, and
does those that nobody has claimed. Threads thus keep to the same memory from sweep to sweep, yet
any one of them can finish alone: a slow or missing thread never hangs the others.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

from lensing_core.compute.arrays import Array
from lensing_core.compute.helpers import helper

_SPINS = 20_000  # before the core is offered to others


def new_claims(pieces: int) -> Array:
    """For this many pieces in all sweeps together. The last element counts the finished ones."""
    return np.zeros(pieces + 1, np.int64)


def _element(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, given[0])
    return builder.gep(array.data, [given[1]])


@intrinsic
def _increment(context: Any, claims: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        element = _element(context, builder, signature, given)
        return builder.atomic_rmw("add", element, ir.IntType(64)(1), "acq_rel")

    return types.int64(claims, types.intp), generate


@intrinsic
def _read(context: Any, claims: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load_atomic(_element(context, builder, signature, given), "acquire", 8)

    return types.int64(claims, types.intp), generate


@intrinsic
def _give_way(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        prototype = ir.FunctionType(ir.IntType(32), [])
        builder.call(get_or_insert_function(builder.module, prototype, "sched_yield"), [])

    return types.void(), generate


@helper
def claim(claims: Array, piece: int) -> bool:
    """Return whether this thread is the first to take a `piece` of work among the `claims`."""
    return _read(claims, piece) == 0 and _increment(claims, piece) == 0


@helper
def hand_in(claims: Array) -> None:
    """Count one more piece among the `claims` as finished."""
    _increment(claims, claims.size - 1)


@helper
def wait(claims: Array, finished: int) -> None:
    """Return when so many of the `claims` are `finished`."""
    spins = 0
    while _read(claims, claims.size - 1) < finished:
        spins += 1
        if spins > _SPINS:
            _give_way()
