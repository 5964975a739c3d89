import numpy as np

from lensing_core import Grid
from lensing_core.sky.fourier import to_modes
from lensing_core.solve.field.recycling import Corrections

GRID = Grid((24, 17), 3.0)


def random_modes(seed):
    return to_modes(GRID, np.random.default_rng(seed).normal(size=GRID.shape).astype(np.float32))


def linear_response(move):
    return np.stack([move * GRID.ell / 3000, -2 * move])


def test_a_linear_correction_is_foreseen_for_a_mixture_of_known_steps():
    corrections = Corrections(GRID, GRID.ell)
    first, second = random_modes(1), random_modes(2)
    for move in (first, second):
        corrections.learn(move, linear_response(move))
    move, start = 0.7 * first - 0.4 * second, np.stack([random_modes(3), random_modes(4)])
    needed = linear_response(move)
    error = corrections.applied(move, start) - start - needed
    assert np.linalg.norm(error) < 0.1 * np.linalg.norm(needed)


def test_repeated_and_empty_steps_do_no_harm():
    corrections, move = Corrections(GRID, GRID.ell), random_modes(1)
    for known in (move, move, 0 * move):
        corrections.learn(known, linear_response(known))
    needed = linear_response(move)
    error = corrections.applied(move, 0 * needed) - needed
    assert np.linalg.norm(error) < 0.1 * np.linalg.norm(needed)


def test_forgotten_corrections_leave_the_start_alone():
    corrections, move = Corrections(GRID, GRID.ell), random_modes(1)
    corrections.learn(move, linear_response(move))
    corrections.forget()
    assert not corrections.applied(move, 0 * linear_response(move)).any()
