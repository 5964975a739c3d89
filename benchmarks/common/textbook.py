"""LenseFlow in plain NumPy: the tests' oracle and the benchmarks' unit. It stands alone."""

import numpy as np


def textbook_lense(
    f: np.ndarray, phi: np.ndarray, pixel_arcmin: float, steps: int = 7
) -> np.ndarray:
    ny, nx = phi.shape
    pixel = np.radians(pixel_arcmin / 60)
    ky = 2j * np.pi * np.fft.fftfreq(ny, pixel)[:, None]
    kx = 2j * np.pi * np.fft.rfftfreq(nx, pixel)[None, :]
    if ny % 2 == 0:
        ky[ny // 2] = 0
    if nx % 2 == 0:
        kx[:, -1] = 0

    def gradient(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        modes = np.fft.rfft2(maps)
        return np.fft.irfft2(kx * modes, (ny, nx)), np.fft.irfft2(ky * modes, (ny, nx))

    modes = np.fft.rfft2(phi)
    gx, gy, xx, xy, yy = (
        np.fft.irfft2(k * modes, (ny, nx)) for k in (kx, ky, kx * kx, kx * ky, ky * ky)
    )
    p = []
    for t in np.linspace(0, 1, 2 * steps + 1):
        a, b, d = 1 + t * xx, t * xy, 1 + t * yy
        determinant = a * d - b * b
        p.append(((d * gx - b * gy) / determinant, (a * gy - b * gx) / determinant))

    def velocity(moment: int, maps: np.ndarray) -> np.ndarray:
        dx, dy = gradient(maps)
        return p[moment][0] * dx + p[moment][1] * dy

    h = 1 / steps
    for step in range(steps):
        k1 = velocity(2 * step, f)
        k2 = velocity(2 * step + 1, f + h / 2 * k1)
        k3 = velocity(2 * step + 1, f + h / 2 * k2)
        k4 = velocity(2 * step + 2, f + h * k3)
        f = f + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return f
