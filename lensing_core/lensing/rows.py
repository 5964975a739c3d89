"""FFTW plans for a block of rows, in a form that compiled code can run.

pyFFTW can only be called from Python, one whole array at a time. A kernel that transforms a few
rows and uses them while they are still in cache needs the C function itself, which the FFTW that
pyFFTW has loaded provides. Both share their wisdom.
"""

import ctypes
from functools import cache
from threading import Lock
from typing import Any

import numpy as np
import pyfftw

from lensing_core.sky.fourier import complex_type
from lensing_core.sky.grid import Array
from lensing_core.sky.wisdom import planning

BLOCK = 8  # complex rows per transform; each holds two real rows or columns
_FORWARD, _BACKWARD = -1, 1
_MEASURE_AND_DESTROY_INPUT = 1
_EXECUTE = ctypes.CFUNCTYPE(None, ctypes.c_size_t, ctypes.c_size_t, ctypes.c_size_t)
_python_plans: list[Any] = []
_python_lock = Lock()


def row_buffers(length: int, dtype: np.dtype) -> Array:
    """Two aligned blocks of complex rows, as real arrays `[2, BLOCK, 2 * length]`."""
    return pyfftw.zeros_aligned((2, BLOCK, 2 * length), dtype, n=64)


@cache
def row_plans(length: int, dtype: np.dtype) -> Array:
    """The addresses of `execute(plan, source, target)`, of a forward and of a backward plan."""
    source, target = row_buffers(length, dtype).view(complex_type(dtype))
    with planning():
        try:
            addresses = _c_plans(source, target)
        except (AttributeError, OSError):
            addresses = _callback_plans(source, target)
    return np.array(addresses, np.intp)


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _c_plans(source: Array, target: Array) -> list[int]:
    library = ctypes.CDLL(pyfftw.pyfftw.__file__)
    prefix = "fftwf" if source.dtype == np.complex64 else "fftw"
    plan_many = library[f"{prefix}_plan_many_dft"]
    plan_many.restype = ctypes.c_void_p
    length = source.shape[1]
    layout = [item for a in (source, target) for item in (a.ctypes, None, 1, length)]
    size = ctypes.byref(ctypes.c_int(length))
    plans = [
        plan_many(1, size, BLOCK, *layout, sign, _MEASURE_AND_DESTROY_INPUT)
        for sign in (_FORWARD, _BACKWARD)
    ]
    return [_address(library[f"{prefix}_execute_dft"]), *plans]


@_EXECUTE
def _execute_in_python(number: int, source: int, target: int) -> None:
    plan = _python_plans[number]
    block = ctypes.c_char * plan.input_array.nbytes
    arrays = (np.frombuffer(block.from_address(a), plan.input_dtype) for a in (source, target))
    with _python_lock:
        plan.update_arrays(*(a.reshape(plan.input_shape) for a in arrays))
        plan.execute()


def _callback_plans(source: Array, target: Array) -> list[int]:
    """The slower way, for builds of pyFFTW that hide FFTW's symbols."""
    for direction in ("FFTW_FORWARD", "FFTW_BACKWARD"):
        _python_plans.append(pyfftw.FFTW(source, target, axes=(1,), direction=direction))
    return [_address(_execute_in_python), len(_python_plans) - 2, len(_python_plans) - 1]
