"""The numbers that tune the sampler. Times are in units where a typical mode's frequency is one."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sampling:
    mixing_noise_uk_arcmin: float = 5.0  # lensing B modes look like white noise of this level
    residual_lensing: float = 0.3  # of lensing's power, for a first guess of each parameter's σ
    stiffest_sigmas: float = 4.0  # the masses allow for a parameter this far above its start
    least_stretch: float = 0.05  # nearer to a caustic, a step is rejected
    spare_phase: float = 1.3  # RK4 gets enough steps for a deflection this much above the start's

    friction: float = 0.25  # near the frequency of the slow modes, which it then damps fastest
    widest_turn: float = 2.4  # radians per step, of the stiffest mode. Beyond 3.46 it is unstable.
    longest_step: float = 0.8  # at 128². The bias goes as its fourth power, and σ as 1 / the side.
    steps_per_draw: int = 2  # a fraction of the shortest autocorrelation time
    divergence: float = 10.0  # times √dimension: an energy error that only an instability makes

    warm_up_windows: tuple[int, ...] = (6, 10, 14, 20)  # draws between two tunings
    lanczos_steps: int = 12  # they find the stiffest frequency to a few per cent
    lanczos_nudge: float = 0.03  # in σ of each mode: above float32's rounding, and still linear

    trajectory: float = 3.0  # the mean duration of a Hamiltonian one
    acceptance: float = 0.8  # what its step is tuned for
    many_rejections: float = 0.01  # of the draws. Beyond it, the walls shape the samples.


SAMPLING = Sampling()
