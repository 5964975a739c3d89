"""Sums of harmonics near the pole, from a few multipoles, against ducc0's from all of them."""

import numpy as np
import pytest
from ducc0.sht import alm2leg

from lensing_core.model.simulation.harmonics import Harmonics, Nodes
from tests.support import relative


@pytest.mark.parametrize(
    ("radius", "share"), [(0.06, 1 / 3), (0.2, 1 / 3), (0.8, 0.5), (1.25, 0.7), (2.0, 1.1)]
)
def test_spaced_nodes_give_the_full_sum(radius, share):
    ell_max, m_max, theta = 1500, 400, np.linspace(0.002, radius, 70)
    nodes, ell = Nodes(ell_max, radius), np.arange(ell_max + 1)
    assert len(nodes.ell) < share * ell_max
    parts = np.random.default_rng(0).standard_normal((m_max + 1, ell_max + 1, 2), np.float32)
    white, amplitude = parts.view(np.complex64)[..., 0], (ell > 1) / (1 + ell / 300)
    white[ell < np.arange(m_max + 1)[:, None]] = 0
    gathered = nodes.gathered(white, amplitude)
    ours = Harmonics(nodes, theta, 0).sums(gathered, None)[0]
    orders = np.arange(m_max + 1)
    theirs = alm2leg(
        alm=(white * amplitude).astype(complex).reshape(1, -1),
        lmax=ell_max,
        theta=theta,
        mval=orders.astype(np.uint64),
        mstart=(orders * (ell_max + 1)).astype(np.uint64),
    )
    assert relative(ours, theirs[0].T) < 1e-4
