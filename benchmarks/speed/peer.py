"""Times the JAX peer, github.com/zaneblood1/CMBLensing.py: `python peer.py IN.npz OUT.npz`.

`benchmarks.speed` runs this in a process of its own, which may be of another Python environment.
The peer's axes are ours transposed, and its covariances are those of our unitary modes.
"""

import sys
import time
from importlib import import_module
from typing import Any

import numpy as np

MOST_STEPS = 10


def main() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    fields, matrices, simulate, joint, flow, dataset = (
        import_module(f"cmb_lensing.{name}")
        for name in ("fields", "matrix_operators", "simulate", "map_joint", "lense_flow", "dataset")
    )
    given = {name: jax.numpy.asarray(values) for name, values in np.load(sys.argv[1]).items()}

    def stokes(maps: Any) -> Any:
        return fields.FlatS2(
            polar_matrix_1=maps[0].T,
            polar_matrix_2=maps[1].T,
            basis=fields.Basis.MAP,
            parametrization=fields.Parametrization.QU,
        )

    def diagonal(pair: Any) -> Any:
        return matrices.DiagonalEB(matrix_EE=pair[0], matrix_BB=pair[1])

    f, phi = (
        stokes(given["unlensed"]),
        fields.FlatS0(scalar_matrix=given["phi"].T, basis=fields.Basis.MAP),
    )
    lense, times = jax.jit(lambda f, phi: flow.lense_flow(f, phi, 7)), []
    for _ in range(12):
        began = time.perf_counter()
        lensed = jax.block_until_ready(lense(f, phi))
        times.append(time.perf_counter() - began)

    signal, noise, beam, one = given["signal"], given["noise"], given["beam"], 1 + 0 * given["beam"]
    mixing = simulate.get_d_matrix(one, 0 * one, *signal, one, 0 * one, *noise)[-2:]
    pixel = np.radians(2.5 / 60)
    n_phi = simulate.polar_quadratic_estimate(
        *signal, *given["lensed"], *noise, beam, beam, one, one, pixel
    )
    data = dataset.DataSetEB(
        fid_r=0.2,
        fid_a_phi=1.0,
        noise_covariance=diagonal(noise),
        mixing_d=diagonal(mixing),
        field_covariance=diagonal(signal),
        mask=diagonal([beam, beam]),
        beam=diagonal([one, one]),
        phi_covariance=matrices.DiagonalScalar(scalar_matrix=given["potential"]),
        quadratic_estimate=matrices.DiagonalScalar(scalar_matrix=n_phi / 2),
        data=fields.qu2eb(fields.fourier(stokes(given["data"]))),
    )
    marks: list[tuple[float, Any]] = []
    wiener_filter = joint.wiener_filter

    def watched(start: Any, phi: Any, *rest: Any) -> Any:
        result = jax.block_until_ready(wiener_filter(start, phi, *rest))
        marks.append((time.perf_counter(), phi))
        return result

    vars(joint)["wiener_filter"] = watched
    first = time.perf_counter()
    jax.block_until_ready(joint.map_joint(data, 2))  # compiles
    warm_up = time.perf_counter() - first
    marks.clear()
    began = time.perf_counter()
    joint.map_joint(data, MOST_STEPS)
    np.savez(
        sys.argv[2],
        lensing_seconds=np.median(times[1:]),
        lensed_q=np.asarray(lensed.polar_matrix_1).T,
        compile_seconds=warm_up - (marks[2][0] - began),
        seconds=[moment - began for moment, _ in marks],
        phis=[np.asarray(fields.map(phi).scalar_matrix).T for _, phi in marks],
    )


if __name__ == "__main__":
    main()
