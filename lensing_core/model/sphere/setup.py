"""The sky as all channels see it on the sphere, behind their beams and before their pixels.

Its modes are one stack: T if any, E and B of each channel in turn. With a template there is one
more row, for the lensing B that is left, before its map of amplitude and before any beam.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lensing_core.model.parameters.base import AnySetup, BaseParameter
from lensing_core.model.setup import AddedSky, Setup
from lensing_core.model.spectra.theory import covariance
from lensing_core.model.sphere.channel import SphereChannel, deepest
from lensing_core.model.sphere.remainder import Remainder
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array
from lensing_core.sky.multipoles import Multipoles
from lensing_core.sky.pixels import dying_order

UNUSED_POWER = 100.0  # in white noises: what the weights expect of the modes that are not used
OFFSET_POWER = 1e4  # in µK², of T at ℓ < 2


@dataclass(frozen=True, eq=False, kw_only=True)
class SphereSetup(Setup[SphereChannel]):
    """A setup whose sky is Gaussian. Its tables are `[row, row, 1, ℓ]`.

    Attributes
    ----------
    lensing
        What lensing adds to the spectra, `[TT EE BB TE, ℓ]`.
    ell_min, ell_max
        The scores may take the modes with `ell_min` ≤ ℓ < `ell_max`.
    lensing_amplitude
        A factor on the power of lensing's B.
    remainder
        What a template leaves of that, if one is subtracted.
    """

    lensing: Array
    ell_min: float
    ell_max: float
    lensing_amplitude: float = 1.0
    remainder: Remainder | None = None

    @cached_property
    def multipoles(self) -> Multipoles:
        orders = [dying_order(c.ell_max, c.depth.pixels.widest) for c in self.channels]
        return Multipoles(max(channel.ell_max for channel in self.channels), max(orders))

    @cached_property
    def rows(self) -> list[slice]:
        """Those of each channel in the stack."""
        ends = np.cumsum([len(channel.fields) for channel in self.channels]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    @property
    def in_range(self) -> Array:
        """True for each ℓ that the scores may take."""
        ell = self.multipoles.axis.ell[0]
        return (ell >= self.ell_min) & (ell < self.ell_max)

    @cached_property
    def response(self) -> Array:
        """From the T, E and B of the sky's components to the channels' rows."""
        axis, each = self.multipoles.axis, zip(self.channels, self.mixings, strict=True)
        return np.concatenate(
            [blocks.product(c.response(axis), m[-len(c.fields) :, :, None, None]) for c, m in each]
        )

    @property
    def response_to_b(self) -> Array:
        """`[row, 1, ℓ]`: its column for the CMB's B."""
        return self.response[:, len(self.fields) - 1]

    def lensing_b(self) -> tuple[Array, Array]:
        """Return the spectra `[1, ℓ]` of its even part, and of that with a map of amplitude."""
        axis = self.multipoles.axis
        power = self.lensing_amplitude * covariance(axis, "QU", self.lensing)[1, 1]
        if not self.remainder:
            return power, 0 * power
        is_below = axis.ell < self.remainder.cut
        return power * ~is_below, power * is_below

    @cached_property
    def cmb_covariance(self) -> Array:
        """That of T if any, E and B, without the remainder."""
        axis, unlensed = self.multipoles.axis, self.sky.cmb.spectra
        length = min(unlensed.shape[1], self.lensing.shape[1])
        out = covariance(axis, self.fields, unlensed[:, :length] + self.lensing[:, :length])
        out[-1, -1] = covariance(axis, "QU", unlensed)[1, 1] + self.lensing_b()[0]
        return out

    @property
    def typical_b_power(self) -> Array:
        """`[ℓ]`: the CMB's BB, with the typical remainder."""
        share = self.remainder.typical if self.remainder else 0.0
        return (self.cmb_covariance[-1, -1] + share * self.lensing_b()[1])[0]

    @cached_property
    def covariance(self) -> Array:
        """That of the stack."""
        foregrounds = self.sky.foregrounds.covariance(self.multipoles.axis)
        components = blocks.joined(self.cmb_covariance, foregrounds)
        seen = blocks.product(self.response, components, blocks.transpose(self.response))
        return blocks.joined(seen, self.lensing_b()[1][None, None]) if self.remainder else seen

    @cached_property
    def precision(self) -> Array:
        """`[row]`: 1 / N_ℓ of the channels' white noise, where each has most of its weight."""
        return np.concatenate([channel.depth.precision for channel in self.channels])

    @cached_property
    def assumed_covariance(self) -> Array:
        """What the weights assume of the stack: the sky, an even 1/f noise, and unused modes."""
        axis, each = self.multipoles.axis, []
        for channel in self.channels:
            cuts = [max(self.ell_min, channel.instrument.of(f).ell_min) for f in channel.fields]
            is_unused = (axis.ell < np.reshape(cuts, (-1, 1, 1))) & (axis.ell >= 2)
            excess = channel.excess_noise(axis) + UNUSED_POWER * is_unused
            each.append(excess / channel.depth.precision[:, None, None])
            each[-1][:-2, :, :2] = OFFSET_POWER
        out, noise = self.covariance.copy(), np.concatenate(each)
        out[: len(noise), : len(noise)] += blocks.diagonal(noise)
        return out

    @cached_property
    def typical_spread(self) -> Array:
        """From the stack to the channels' rows, if the remainder had its typical share all over."""
        every = blocks.diagonal(np.ones(self.response_to_b.shape))
        if not self.remainder:
            return every
        left = self.remainder.typical**0.5 * self.response_to_b
        return np.concatenate([every, left[:, None]], axis=1)

    @cached_property
    def b_information(self) -> Array:
        """The `information` on B."""
        return self.information(-1)

    def information(self, field: int) -> Array:
        """Return 1 / (C + N) at each ℓ on an even and whole sky, for the CMB's E or B.

        The `field` is −2 for E and −1 for B.
        """
        spread, column = self.typical_spread, self.response[:, len(self.fields) + field]
        total = blocks.product(spread, self.assumed_covariance, blocks.transpose(spread))
        total += np.diag(1 / self.precision)[..., None, None]
        return np.einsum("iyx,ijyx,jyx->x", column, blocks.inverse(total), column)

    @property
    def sky_fraction(self) -> float:
        """That of the deepest channel."""
        return deepest(channel.depth for channel in self.channels).sky_fraction

    def least_step(self, unit: AddedSky, amplitude: float) -> float:
        """The data are linear here, so any step can be measured."""
        return 0.0


class LensingAmplitude(BaseParameter):
    """A factor on the lensing B power that is expected to remain."""

    name = "A_lens"

    def move(self, setup: AnySetup, value: float) -> AnySetup:
        assert isinstance(setup, SphereSetup)
        return replace(setup, lensing_amplitude=value)


A_LENS = LensingAmplitude()
