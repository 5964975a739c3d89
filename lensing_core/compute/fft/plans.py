"""FFTW plans for a strip, in a form that compiled code can run.

pyFFTW can only be called from Python, one whole array at a time. A kernel that transforms a strip
and uses it while it is still in cache needs the C function itself, which the FFTW that pyFFTW has
loaded provides. Both share their wisdom.
"""

import ctypes
from functools import cache
from threading import Lock
from typing import Any

import numpy as np
import pyfftw
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lensing_core.compute.arrays import Array
from lensing_core.compute.fft.wisdom import planning

_FORWARD, _BACKWARD = -1, 1
_MEASURE = 0
_EXECUTE = ctypes.CFUNCTYPE(None, ctypes.c_size_t, ctypes.c_size_t, ctypes.c_size_t)
_python_plans: list[Any] = []
_python_lock = Lock()


@cache
def strip_plans(length: int, width: int, dtype: np.dtype) -> Array:
    """The addresses of `execute(plan, source, target)`, of a forward and of a backward plan.

    Neighbouring real columns of the strip make a complex one, whose modes make a row. They are for
    a strip of this `length`, `width` and `dtype`.
    """
    kind = np.promote_types(dtype, np.complex64)
    strip = pyfftw.zeros_aligned((length, width // 2), kind, n=64)
    modes = pyfftw.zeros_aligned((width // 2, length), kind, n=64)
    with planning():
        try:
            addresses = _c_plans(strip, modes)
        except (AttributeError, OSError):
            addresses = _callback_plans(strip, modes)
    return np.array(addresses, np.intp)


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _c_plans(strip: Array, modes: Array) -> list[int]:
    library = ctypes.CDLL(pyfftw.pyfftw.__file__)
    prefix = "fftwf" if strip.dtype == np.complex64 else "fftw"
    plan_many = library[f"{prefix}_plan_many_dft"]
    plan_many.restype = ctypes.c_void_p
    length, count = strip.shape
    columns, rows = (strip.ctypes, None, count, 1), (modes.ctypes, None, 1, length)
    size = ctypes.byref(ctypes.c_int(length))
    return [
        _address(library[f"{prefix}_execute_dft"]),
        plan_many(1, size, count, *columns, *rows, _FORWARD, _MEASURE),
        plan_many(1, size, count, *rows, *columns, _BACKWARD, _MEASURE),
    ]


@_EXECUTE
def _execute_in_python(number: int, source: int, target: int) -> None:
    plan = _python_plans[number]
    given, wanted = plan.input_array, plan.output_array
    block = ctypes.c_char * given.nbytes
    arrays = [np.frombuffer(block.from_address(a), given.dtype) for a in (source, target)]
    with _python_lock:
        given[...] = np.ndarray(given.shape, given.dtype, arrays[0], strides=given.strides)
        plan.execute()
        np.ndarray(wanted.shape, wanted.dtype, arrays[1], strides=wanted.strides)[...] = wanted


def _callback_plans(strip: Array, modes: Array) -> list[int]:
    """The slower way, for builds of pyFFTW that hide FFTW's symbols."""
    _python_plans.append(pyfftw.FFTW(strip, modes.T, axes=(0,)))
    _python_plans.append(pyfftw.FFTW(modes.T, strip, axes=(0,), direction="FFTW_BACKWARD"))
    return [_address(_execute_in_python), len(_python_plans) - 2, len(_python_plans) - 1]


@intrinsic
def call(context: Any, function: Any, plan: Any, source: Any, target: Any) -> Any:
    """Call the C `function` at an address, with a `plan`, a `source` and a `target`.

    An argument, unlike a global, survives caching. Numba supplies the `context`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        prototype = ir.FunctionType(ir.VoidType(), [pointer] * 3)
        callee = builder.inttoptr(arguments[0], prototype.as_pointer())
        builder.call(callee, [builder.inttoptr(a, pointer) for a in arguments[1:]])

    return types.void(types.intp, types.intp, types.uintp, types.uintp), generate
