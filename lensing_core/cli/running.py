"""What surrounds every command: the log, signals, and errors without a traceback."""

import gc
import logging
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

from lensing_core.api.cache import use_a_writable_cache
from lensing_core.compute.garbage import uncollected
from lensing_core.compute.memory import reuse_arrays
from lensing_core.errors import InputError, NumericalError, RunError

log = logging.getLogger("lensing_core")
MODULES = {
    "check": "check",
    "_job": "job",
    "export": "results",
    "forecast": "results",
    "unblind": "results",
    "example": "example",
} | dict.fromkeys(["simulate", "calibrate", "maximize", "spectra"], "single")
BAD_INPUT = 2


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        return prefix + super().format(record)


class _Once(logging.Filter):
    """Several patches of one file would each repeat what was assumed about it."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if not record.name.startswith("lensing_core.readers"):
            return True
        is_new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return is_new


class _ToStandardError(logging.Handler):
    """It looks the stream up each time, since progress bars put their own in its place."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # the log of a job on a full disk
            print(self.format(record), file=sys.stderr, flush=True)


def _terminate(number: int, frame: Any) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second one must not cut the checkpoint short
    raise SystemExit(128 + number)  # which gives a maximization time to write its checkpoint


def _import_fftw_alone() -> None:
    """pyFFTW would load Dask and SciPy for interfaces that we never use: 40% of a job's start."""
    hidden = [name for name in ("dask", "scipy.fftpack") if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        import_module("pyfftw")
    finally:
        for name in hidden:
            del sys.modules[name]


def _imported(command: str) -> Callable[[Namespace], int | None]:
    """Libraries live as long as the process, so the garbage collector is kept away from them."""
    is_first = "numba" not in sys.modules
    with uncollected():
        _import_fftw_alone()
        module = import_module(f"lensing_core.cli.{MODULES.get(command, 'runs')}")
        if is_first:
            gc.freeze()
    return getattr(module, command.lstrip("_"))


def _hide_warnings_of_libraries() -> None:
    """They name lines of code, which tell a user nothing. `PYTHONWARNINGS` brings them back."""
    if not sys.warnoptions:
        warnings.filterwarnings("ignore", category=RuntimeWarning)
        warnings.filterwarnings("ignore", category=UserWarning)


def guarded(arguments: Namespace) -> int:
    use_a_writable_cache()
    reuse_arrays()
    handler = _ToStandardError()
    handler.setFormatter(_Lines())
    handler.addFilter(_Once())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        command = _imported(arguments.command)
        with warnings.catch_warnings():
            if arguments.command != "_job":  # whose log keeps them
                _hide_warnings_of_libraries()
            return command(arguments) or 0
    except RunError as error:
        return error.status  # the cause has been logged
    except NumericalError as error:
        log.error(f"the computation failed: {error}")
        return 1
    except InputError as error:
        log.error(error)
    except MemoryError:
        log.error("Out of memory. Use a smaller grid, or a larger node.")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        log.error(f"{error.filename}: {error.strerror}." if error.filename else error)
    except KeyboardInterrupt:
        log.error("Interrupted. The same command carries on from here.")
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
    return BAD_INPUT
