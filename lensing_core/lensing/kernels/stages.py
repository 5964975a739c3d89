"""The compiled inner loops of LenseFlow, on maps cut into strips.

`phi` holds (∂x, ∂y, ∂xx, ∂xy, ∂yy) φ, with lengths in pixels. `scratch` is the calling thread's
own, and `place`, from 0 to 1, is where it starts each sweep. `length` is the number of elements in
the whole tiles of a strip.
"""

from lensing_core.compute.claims import claim, hand_in, wait
from lensing_core.compute.compiled import Kernel
from lensing_core.compute.helpers import helper
from lensing_core.lensing.kernels.strips import LINE_BYTES, Axis, across, along
from lensing_core.sky.grid import Array

STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)
SCRATCH_ROWS = 5


@helper
def _velocity(phi: Array, s: int, time: float, px: Array, py: Array) -> None:
    """p = (1 + t ∇∇φ)⁻¹ ∇φ in one strip. Recomputing it is faster than fetching it."""
    t, one = phi.dtype.type(time), phi.dtype.type(1)
    gx, gy, xx, xy, yy = phi[0, s], phi[1, s], phi[2, s], phi[3, s], phi[4, s]
    for i in range(px.size):
        mxx, mxy, myy, x, y = one + t * xx[i], t * xy[i], one + t * yy[i], gx[i], gy[i]
        scale = one / (mxx * myy - mxy * mxy)
        px[i] = scale * (myy * x - mxy * y)
        py[i] = scale * (mxx * y - mxy * x)


@helper
def _copy(source: Array, target: Array) -> None:
    for i in range(target.size):
        target[i] = source[i]


@helper
def _advance(
    stage: int,
    h: float,
    px: Array,
    py: Array,
    dx: Array,
    dy: Array,
    state: Array,
    total: Array,
    argument: Array,
) -> None:
    """Take in the slope p · ∇f of one RK4 stage, and write the argument of the next.

    The slopes of stages 0 and 2 are read back from those arguments, which spares memory traffic.
    """
    real = px.dtype.type
    half, whole, third, sixth = real(h / 2), real(h), real(1 / 3), real(h / 6)
    if stage in (0, 2):
        reach = whole if stage else half
        for i in range(px.size):
            argument[i] = state[i] + reach * (px[i] * dx[i] + py[i] * dy[i])
    elif stage == 1:
        for i in range(px.size):
            v = px[i] * dx[i] + py[i] * dy[i]
            total[i] = (argument[i] - state[i]) + whole * v
            argument[i] = state[i] + half * v
    else:
        for i in range(px.size):
            v = px[i] * dx[i] + py[i] * dy[i]
            state[i] += third * (total[i] + (argument[i] - state[i])) + sixth * v


@helper
def _advance_in_place(
    stage: int, h: float, dx: Array, dy: Array, state: Array, total: Array
) -> None:
    """The same for the slope dx + dy. The next argument takes the place of `dy`."""
    weight = dy.dtype.type(h / 3 if stage in (1, 2) else h / 6)
    reach = dy.dtype.type(h if stage == 2 else h / 2)
    if stage == 0:
        for i in range(dy.size):
            v = dx[i] + dy[i]
            total[i] = weight * v
            dy[i] = state[i] + reach * v
    elif stage < 3:
        for i in range(dy.size):
            v = dx[i] + dy[i]
            total[i] += weight * v
            dy[i] = state[i] + reach * v
    else:
        for i in range(dy.size):
            state[i] = dy[i] = state[i] + (total[i] + weight * (dx[i] + dy[i]))


@helper
def _advect(
    work: Array,
    phi: Array,
    tape: Array,
    s: int,
    stage: int,
    t: float,
    h: float,
    y: Axis,
    scratch: Array,
    length: int,
) -> None:
    """One RK4 stage of ḟ = p · ∇f, at time `t`, in strip `s`.

    `work` holds the state, the step's running sum, the argument of a stage after the first, and the
    argument's ∂x. Unless it is empty, `tape[stage]` receives its ∂x and ∂y.
    """
    px, py, dy = scratch[2, :length], scratch[3, :length], scratch[4, :length]
    _velocity(phi, s, t, px, py)
    for c in range(work.shape[1]):
        dx = work[3, c, s]
        along(work[2 if stage else 0, c, s], dy, y, scratch[1])
        if tape.size:
            _copy(dx, tape[stage, 0, c, s, :length])
            _copy(dy, tape[stage, 1, c, s, :length])
        _advance(stage, h, px, py, dx, dy, work[0, c, s], work[1, c, s], work[2, c, s])


@helper
def _transport(
    work: Array,
    phi: Array,
    tape: Array,
    s: int,
    stage: int,
    t: float,
    h: float,
    y: Axis,
    scratch: Array,
    length: int,
) -> None:
    """One RK4 stage of ḟ = ∇ · (p f), in strip `s`; stage −1 only prepares the first.

    `work` holds the state, the step's running sum, the y flux, and ∂x of the x flux. It is left
    with the fluxes of the next stage, at time `t`. Unless it is empty, `tape[stage + 1, 2]`
    receives that stage's argument.
    """
    px, py, argument = scratch[2, :length], scratch[3, :length], scratch[4, :length]
    _velocity(phi, s, t, px, py)
    for c in range(work.shape[1]):
        flux_y, flux_x = work[2, c, s], work[3, c, s]
        if stage < 0:
            _copy(work[0, c, s], argument)
        else:
            along(flux_y, argument, y, scratch[1])
            valid = argument[: y.k.size * LINE_BYTES // work.itemsize]
            _advance_in_place(stage, h, flux_x, valid, work[0, c, s], work[1, c, s])
        if tape.size and stage < 3:
            _copy(argument, tape[stage + 1, 2, c, s, :length])
        for i in range(length):
            v = argument[i]
            flux_x[i] = px[i] * v
            flux_y[i] = py[i] * v


@Kernel
def step(
    work: Array,
    phi: Array,
    tape: Array,
    transport: bool,
    t: float,
    h: float,
    x: Axis,
    y: Axis,
    length: int,
    claims: Array,
    place: float,
    scratch: Array,
) -> None:
    """One RK4 step. Each stage sweeps the rows of tiles for ∂x, and then the strips for the rest.

    A step of h = 0 only prepares a transport.
    """
    rows, strips = length // (LINE_BYTES // work.itemsize) ** 2, work.shape[2]
    done = 0
    for stage in range(4) if h else range(-1, 0):
        if stage >= 0:
            source = work[3 if transport else 2 if stage else 0]
            for i in range(rows):
                row = (i + int(place * rows)) % rows
                if claim(claims, done + row):
                    wait(claims, done)
                    across(source, work[3], row, x, scratch)
                    hand_in(claims)
            done += rows
        time = t + h * STAGE_TIMES[min(stage + transport, 3)]
        for i in range(strips):
            s = (i + int(place * strips)) % strips
            if claim(claims, done + s):
                wait(claims, done)
                if transport:
                    _transport(work, phi, tape, s, stage, time, h, y, scratch, length)
                else:
                    _advect(work, phi, tape, s, stage, time, h, y, scratch, length)
                hand_in(claims)
        done += strips


@Kernel
def pull_back(
    tape: Array,
    phi: Array,
    out: Array,
    start: float,
    h: float,
    length: int,
    claims: Array,
    place: float,
    scratch: Array,
) -> None:
    """Add the gradient of one taped RK4 step with respect to `phi` to `out`.

    With p̄ the gradient with respect to p, and q = M⁻¹ p̄, that of ∇φ is q and that of ∇∇φ is
    −t q pᵀ. The transposed flow meets the stages in reverse order.
    """
    n, real = length, phi.dtype.type
    px, py, qx, qy = scratch[2, :n], scratch[3, :n], scratch[0, :n], scratch[1, :n]
    for piece in range(phi.shape[1]):
        s = (piece + int(place * phi.shape[1])) % phi.shape[1]
        if not claim(claims, s):
            continue
        xx, xy, yy = phi[2, s], phi[3, s], phi[4, s]
        for moment in range(3):
            t, weight = real(start + moment * h / 2), real(h / 3 if moment == 1 else h / 6)
            qx[:], qy[:] = 0, 0
            for stage in range(moment + (moment == 2), moment + 1 + (moment > 0)):
                for c in range(tape.shape[2]):
                    dx, dy = tape[stage, 0, c, s], tape[stage, 1, c, s]
                    cotangent = tape[3 - stage, 2, c, s]
                    for i in range(n):
                        qx[i] += cotangent[i] * dx[i]
                        qy[i] += cotangent[i] * dy[i]
            for i in range(n):
                mxx, mxy, myy = real(1) + t * xx[i], t * xy[i], real(1) + t * yy[i]
                scale, x, y = weight / (mxx * myy - mxy * mxy), qx[i], qy[i]
                qx[i] = scale * (myy * x - mxy * y)
                qy[i] = scale * (mxx * y - mxy * x)
            _velocity(phi, s, t, px, py)
            gx, gy, gxx, gxy, gyy = out[0, s], out[1, s], out[2, s], out[3, s], out[4, s]
            for i in range(n):
                gx[i] += qx[i]
                gy[i] += qy[i]
            for i in range(n):
                gxx[i] -= t * qx[i] * px[i]
                gyy[i] -= t * qy[i] * py[i]
            for i in range(n):
                gxy[i] -= t * (qx[i] * py[i] + qy[i] * px[i])


@Kernel
def extremes(phi: Array) -> tuple[float, float]:
    """The largest |px| + |py| at t = 0 or 1, and the smallest eigenvalue of 1 + ∇∇φ."""
    speed, stretch = 0.0, 1.0
    for i in range(phi.shape[1]):
        x, y, mxx, mxy, myy = phi[0, i], phi[1, i], 1 + phi[2, i], phi[3, i], 1 + phi[4, i]
        final = (abs(myy * x - mxy * y) + abs(mxx * y - mxy * x)) / (mxx * myy - mxy * mxy)
        speed = max(speed, abs(x) + abs(y), final)
        stretch = min(stretch, (mxx + myy) / 2 - (((mxx - myy) / 2) ** 2 + mxy**2) ** 0.5)
    return speed, stretch
