"""Figures as PNG images, drawn side by side on several cores."""

import io
import multiprocessing
import os
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

DPI = 100
SIGNATURE = "lensing-core report"
FIGURES_PER_PROCESS = 2  # at the least: a process of its own does not pay for fewer
_inherited: list[Figure] = []  # of a forked process, since not every figure can be pickled


def _image(figure: Figure) -> bytes:
    if layout := figure.get_layout_engine():  # or saving would draw it twice
        FigureCanvasAgg(figure)
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(image := io.BytesIO(), format="png", dpi=DPI, metadata={"Software": SIGNATURE})
    return image.getvalue()


def _end_with_the_parent() -> None:
    """A pool's processes would wait for ever for one that has been killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _inherit(figures: Sequence[Figure]) -> None:
    _inherited.extend(figures)
    threading.Thread(target=_end_with_the_parent, daemon=True).start()


def _inherited_image(number: int) -> bytes:
    return _image(_inherited[number])


def images_of(figures: Sequence[Figure], cores: int) -> list[bytes]:
    """Return the image of each of the `figures`, on so many `cores` where forking is safe."""
    processes = min(cores, len(figures) // FIGURES_PER_PROCESS)
    if processes < 2 or sys.platform != "linux":
        return list(map(_image, figures))
    forking = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(processes, forking, _inherit, (figures,)) as pool:
        return list(pool.map(_inherited_image, range(len(figures))))
