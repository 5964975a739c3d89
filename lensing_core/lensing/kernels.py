"""The compiled inner loops of LenseFlow.

Maps are flat, `[component, rows × stride]`, padded with zeros to whole blocks. Lengths are in
pixels. `phi` holds (∂x, ∂y, ∂xx, ∂xy, ∂yy) φ. A derivative is a real operator, so two real rows or
columns go through one complex transform. Each kernel works on the blocks `first` to `last`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lensing_core.lensing.rows import BLOCK
from lensing_core.sky.compiled import Kernel, helper
from lensing_core.sky.grid import Array


@intrinsic
def _call(context: Any, function: Any, plan: Any, source: Any, target: Any) -> Any:
    """Call the C function at an address. An argument, unlike a global, survives caching."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        prototype = ir.FunctionType(ir.VoidType(), [pointer] * 3)
        callee = builder.inttoptr(arguments[0], prototype.as_pointer())
        builder.call(callee, [builder.inttoptr(a, pointer) for a in arguments[1:]])

    return types.void(types.intp, types.intp, types.uintp, types.uintp), generate


@helper
def _differentiate(buffers: Array, plans: Array, k: Array) -> None:
    """Replace each row of `buffers[0]` by its derivative; `k` includes the transform's 1/n."""
    rows, modes = buffers[0], buffers[1]
    _call(plans[0], plans[1], rows.ctypes.data, modes.ctypes.data)
    for r in range(modes.shape[0]):
        row = modes[r]
        for i in range(k.size):
            real, imaginary = row[2 * i], row[2 * i + 1]
            row[2 * i] = -k[i] * imaginary
            row[2 * i + 1] = k[i] * real
    _call(plans[0], plans[2], modes.ctypes.data, rows.ctypes.data)


@Kernel
def along_y(
    source: Array, target: Array, buffers: Array, packed: Array, plans: Array, k: Array,
    first: int, last: int,
) -> None:  # fmt: skip
    """target = ∂y source. They, and `packed` = `buffers[0]`, hold two pixels per element."""
    for c in range(source.shape[0]):
        for block in range(first, last):
            for y in range(k.size):
                pairs = source[c, y, block * BLOCK :]
                for j in range(BLOCK):
                    packed[j, y] = pairs[j]
            _differentiate(buffers, plans, k)
            for y in range(k.size):
                pairs = target[c, y, block * BLOCK :]
                for j in range(BLOCK):
                    pairs[j] = packed[j, y]


@helper
def _along_x(source: Array, target: Array, buffers: Array, plans: Array, k: Array) -> None:
    """target = ∂x source, for one block of rows."""
    pairs = buffers.shape[1]
    stride = source.size // (2 * pairs)
    for r in range(pairs):
        row, upper, lower = buffers[0, r], source[2 * r * stride :], source[(2 * r + 1) * stride :]
        for x in range(k.size):
            row[2 * x] = upper[x]
            row[2 * x + 1] = lower[x]
    _differentiate(buffers, plans, k)
    for r in range(pairs):
        row, upper, lower = buffers[0, r], target[2 * r * stride :], target[(2 * r + 1) * stride :]
        for x in range(k.size):
            upper[x] = row[2 * x]
            lower[x] = row[2 * x + 1]


@Kernel
def along_x(
    source: Array, target: Array, scratch: Array, buffers: Array, plans: Array, k: Array,
    first: int, last: int,
) -> None:  # fmt: skip
    """target = ∂x source."""
    n = scratch.shape[1]
    for c in range(source.shape[0]):
        for a in range(first * n, last * n, n):
            _along_x(source[c, a : a + n], target[c, a : a + n], buffers, plans, k)


@helper
def _velocity(phi: Array, a: int, time: float, px: Array, py: Array) -> None:
    """p = (1 + t ∇∇φ)⁻¹ ∇φ, from pixel `a` on. Recomputing it is faster than fetching it."""
    t, one = phi.dtype.type(time), phi.dtype.type(1)
    gx, gy, xx, xy, yy = phi[0, a:], phi[1, a:], phi[2, a:], phi[3, a:], phi[4, a:]
    for i in range(px.size):
        mxx, mxy, myy, x, y = one + t * xx[i], t * xy[i], one + t * yy[i], gx[i], gy[i]
        scale = one / (mxx * myy - mxy * mxy)
        px[i] = scale * (myy * x - mxy * y)
        py[i] = scale * (mxx * y - mxy * x)


@helper
def _sweep(stage: int, first: int, last: int) -> range:
    """Stages sweep to and fro, so that each starts on the rows that are still in cache."""
    return range(last - 1, first - 1, -1) if stage % 2 else range(first, last, 1)


@helper
def _copy(source: Array, target: Array) -> None:
    for i in range(target.size):
        target[i] = source[i]


@helper
def _advance(stage: int, h: float, slope: Array, state: Array, total: Array, out: Array) -> None:
    """Take in the slope of one RK4 stage and write the argument of the next to `out`."""
    weight = slope.dtype.type(h / 3 if stage in (1, 2) else h / 6)
    reach = slope.dtype.type(h if stage == 2 else h / 2)
    if stage == 0:
        for i in range(slope.size):
            v = slope[i]
            total[i] = weight * v
            out[i] = state[i] + reach * v
    elif stage < 3:
        for i in range(slope.size):
            v = slope[i]
            total[i] += weight * v
            out[i] = state[i] + reach * v
    else:
        for i in range(slope.size):
            v = state[i] + (total[i] + weight * slope[i])
            state[i] = v
            out[i] = v


@Kernel
def advect(
    work: Array, phi: Array, tape: Array, stage: int, t: float, h: float,
    scratch: Array, buffers: Array, plans: Array, k: Array, first: int, last: int,
) -> None:  # fmt: skip
    """One RK4 stage of ḟ = p · ∇f, at time `t`.

    `work` holds the state, the step's running sum, the stage's argument and its ∂y. Unless it is
    empty, `tape[stage]` receives the argument's ∂x and ∂y.
    """
    px, py, slope = scratch[0], scratch[1], scratch[2]
    n = px.size
    for block in _sweep(stage, first, last):
        a, b = block * n, (block + 1) * n
        _velocity(phi, a, t, px, py)
        for c in range(work.shape[1]):
            argument, dy = work[2, c, a:b], work[3, c, a:b]
            _along_x(argument, slope, buffers, plans, k)
            if tape.size:
                _copy(slope, tape[stage, 0, c, a:b])
                _copy(dy, tape[stage, 1, c, a:b])
            for i in range(n):
                slope[i] = px[i] * slope[i] + py[i] * dy[i]
            _advance(stage, h, slope, work[0, c, a:b], work[1, c, a:b], argument)


@Kernel
def transport(
    work: Array, phi: Array, tape: Array, stage: int, t: float, h: float,
    scratch: Array, buffers: Array, plans: Array, k: Array, first: int, last: int,
) -> None:  # fmt: skip
    """One RK4 stage of ḟ = ∇ · (p f); stage −1 only prepares the first.

    `work` holds the state, the step's running sum, the x flux, and ∂y of the y flux. It is left
    with the fluxes of the next stage, at time `t`. Unless it is empty, `tape[stage + 1, 2]`
    receives that stage's argument.
    """
    px, py, slope, argument = scratch[0], scratch[1], scratch[2], scratch[3]
    n = px.size
    for block in _sweep(stage, first, last):
        a, b = block * n, (block + 1) * n
        _velocity(phi, a, t, px, py)
        for c in range(work.shape[1]):
            flux_x, flux_y = work[2, c, a:b], work[3, c, a:b]
            if stage < 0:
                _copy(work[0, c, a:b], argument)
            else:
                _along_x(flux_x, slope, buffers, plans, k)
                for i in range(n):
                    slope[i] += flux_y[i]
                _advance(stage, h, slope, work[0, c, a:b], work[1, c, a:b], argument)
            if tape.size and stage < 3:
                _copy(argument, tape[stage + 1, 2, c, a:b])
            for i in range(n):
                v = argument[i]
                flux_x[i] = px[i] * v
                flux_y[i] = py[i] * v


@Kernel
def pull_back(
    tape: Array, phi: Array, out: Array, start: float, h: float,
    scratch: Array, buffers: Array, plans: Array, k: Array, first: int, last: int,
) -> None:  # fmt: skip
    """Add the gradient of one taped RK4 step with respect to `phi` to `out`.

    With p̄ the gradient with respect to p, and q = M⁻¹ p̄, that of ∇φ is q and that of ∇∇φ is
    −t q pᵀ. The transposed flow meets the stages in reverse order.
    """
    px, py, qx, qy = scratch[0], scratch[1], scratch[2], scratch[3]
    n, real = px.size, phi.dtype.type
    for a in range(first * n, last * n, n):
        xx, xy, yy = phi[2, a:], phi[3, a:], phi[4, a:]
        for moment in range(3):
            t, weight = real(start + moment * h / 2), real(h / 3 if moment == 1 else h / 6)
            qx[:], qy[:] = 0, 0
            for stage in range(moment + (moment == 2), moment + 1 + (moment > 0)):
                for c in range(tape.shape[2]):
                    dx, dy = tape[stage, 0, c, a:], tape[stage, 1, c, a:]
                    cotangent = tape[3 - stage, 2, c, a:]
                    for i in range(n):
                        qx[i] += cotangent[i] * dx[i]
                        qy[i] += cotangent[i] * dy[i]
            for i in range(n):
                mxx, mxy, myy = real(1) + t * xx[i], t * xy[i], real(1) + t * yy[i]
                scale, x, y = weight / (mxx * myy - mxy * mxy), qx[i], qy[i]
                qx[i] = scale * (myy * x - mxy * y)
                qy[i] = scale * (mxx * y - mxy * x)
            _velocity(phi, a, t, px, py)
            gx, gy, gxx, gxy, gyy = out[0, a:], out[1, a:], out[2, a:], out[3, a:], out[4, a:]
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
