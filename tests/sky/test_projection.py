import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lensing_core import Grid
from lensing_core.sky.projection import RIM_PIXELS, Projection


@given(
    shape=st.tuples(st.integers(8, 21), st.integers(8, 21)),
    coarseness=st.floats(0.5, 3),
    seed=st.integers(0, 1000),
)
def test_usable_pixels_are_those_beyond_the_rim_of_every_blank_one(shape, coarseness, seed):
    patch, rng = Grid(shape, 3.0), np.random.default_rng(seed)
    points = rng.uniform(-16, 16, (2, 60))  # in pixels: some lie outside the patch
    blank = np.arange(60) < 12
    ell_limit = patch.nyquist / coarseness
    projection = Projection(patch, points * patch.pixel, np.ones(60), blank, ell_limit)

    y, x = (index - (n - 1) / 2 for index, n in zip(np.indices(shape), shape, strict=True))
    distances = np.hypot(x[..., None] - points[0, blank], y[..., None] - points[1, blank])
    expected = distances.min(axis=-1) >= RIM_PIXELS * max(1, coarseness)
    assert np.array_equal(projection.usable, expected)
