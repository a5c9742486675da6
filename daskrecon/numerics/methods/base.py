"""What a method is, and the list of them."""

import math
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from daskrecon.numerics.arrays import Array, on_depths
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.mean_flow import noise_of_mean
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.covariance import Prior

METHODS: dict[str, type["Method"]] = {}
Fitted = dict[str, Array]
Parameters = dict[str, float]


@dataclass(frozen=True)
class Option:
    """A number from 0 to `most`, as a keyword and a flag.

    Its value is in `Method.parameters`. If it has no `default`, it may be absent there.
    """

    name: str
    meaning: str
    default: float | None = None
    most: float = math.inf
    units: str = "1"


@dataclass(kw_only=True, eq=False, repr=False)
class Method(ABC):
    """A rule for the gain G in ``x = G y``, which stands for 𝒜⁻¹ in Švanda & Kozoň, Eq. 14.

    The gain is factored in depth: each component of the cube is ``profiles @ (gain @ data)``. A method must
    give `gain`. If it also gives `error_variance`, its results have an `error`; and if it gives
    `random_flow`, their draws are samples of the true flow.
    """

    name: ClassVar[str]
    options: ClassVar[tuple[Option, ...]] = ()
    reports: ClassVar[tuple[Option, ...]] = ()  # options or attributes that the result records
    dtype: ClassVar[type] = np.complex128  # in which the gain is applied
    uses_prior: ClassVar[bool] = False  # It needs the covariance of the flow.
    uses_signal: ClassVar[bool] = False  # It needs the shape of the signal's spectrum.
    needs_noise: ClassVar[bool] = False  # sigma may not be 0.
    needs_maps: ClassVar[bool] = False  # Travel times will not do.
    deconvolves: ClassVar[bool] = True  # It undoes the kernels' shift and blur.
    allows_single_precision: ClassVar[bool] = False  # of the kernels, since noise bounds its gain
    fits_exactly: ClassVar[bool] = False  # Any residual that is more than noise is a misfit.

    forward: Forward  # A
    declared: Noise  # N, with the sigma that the data state
    prior: Prior | None  # C; a method that does not use it has it to fill edges and gaps
    channels: Channels
    window: Grid  # the data's own grid
    box: Grid  # the periodic grid of the solve: the window, with margins if it is open
    depths: Array  # of the cube, Mm
    parameters: Parameters
    allowance: Spectrum = field(default_factory=Spectrum.white)  # a factor on N, for wrong kernels
    fitted: Fitted = field(default_factory=dict)  # what `fit` gave, and whatever else is stored with the gain
    given_mean_gain: Array | None = None  # G at k = 0, if the gain comes from the user

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            return
        if (known := METHODS.get(cls.name, cls)).__module__ != cls.__module__:
            raise TypeError(f"{known.__module__} and {cls.__module__} both have a method {cls.name!r}.")
        METHODS[cls.name] = cls

    def __post_init__(self) -> None:
        self.basis, self.k_max = self.forward.basis, self.highest_k(self.box, self.parameters, self.prior)
        self._take_noise(self.declared)
        self.prepare()
        self.cube_profiles = self.profiles(self.depths)  # (component, depth, profile)
        # (component, rank, profile): from the cube's profiles to the kernels' coefficients
        self.to_coefficients = self.forward.basis.analysis @ self.profiles(self.forward.basis.depth)
        mean_gain = self.given_mean_gain
        if mean_gain is None:
            mean_gain = self.checked_gain(self.forward.moments[:1] + 0j, Modes.origin(self.box))[0]
        self.mean_gain = mean_gain.real
        self.mean_bias = self.variance_of_mean_bias()

    def _take_noise(self, declared: Noise) -> None:
        """`true_noise` is what the noise is believed to be, and `noise` what the data are weighed by."""
        self.declared = declared
        self.true_noise = self.prior.corrected(declared) if self.uses_prior and self.prior else declared
        self.noise = self.true_noise.for_weighing(self.periodic).raised(self.allowance)

    def for_sigma(self, sigma: Array) -> Self:
        """A copy with the same gain, for a member whose channels have the RMS noise `sigma`."""
        other = copy(self)
        other._take_noise(replace(self.declared, sigma=np.where(self.declared.present, sigma, np.inf)))
        return other

    @property
    def periodic(self) -> bool:
        return self.box == self.window

    @property
    def nbytes(self) -> int:
        return self.forward.nbytes + getattr(self.declared, "nbytes", 0)

    def checked_gain(self, transfer: Array, modes: Modes) -> Array:
        """`gain`. A faulty one is named here, before it becomes a wrong cube."""
        gain = self.gain(transfer, modes)
        shape = len(modes), N_COMPONENTS * self.cube_profiles.shape[2], transfer.shape[1]
        if gain.shape != shape:
            raise ValueError(f"The gain of the method {self.name} has the shape {gain.shape}, not {shape}.")
        if not np.isfinite(gain).all():
            raise ValueError(f"The gain of the method {self.name} is not finite.")
        return gain

    def mean_error(self) -> Array:
        """(component, depth): the error of the cube's horizontal mean, in m s⁻¹.

        Its square is ``G N Gᵀ`` for the noise of the data's mean, plus the `variance_of_mean_bias`.
        """
        noise = self.noise if self.offers_posterior() else self.true_noise
        gain = self.mean_gain.reshape(N_COMPONENTS, -1, len(self.channels))
        products = gain @ noise_of_mean(noise, self.window, self.periodic) @ gain.swapaxes(1, 2)
        return np.sqrt(np.abs(on_depths(products, self.cube_profiles)) + self.mean_bias)

    @classmethod
    def offers_error(cls) -> bool:
        return cls.error_variance is not Method.error_variance

    @classmethod
    def offers_posterior(cls) -> bool:
        return cls.random_flow is not Method.random_flow

    # What a method gives, or may give

    @abstractmethod
    def gain(self, transfer: Array, modes: Modes) -> Array:
        """G as (mode, component · profile, channel), from A as (mode, channel, component · rank).

        The rank counts the profiles in depth of `basis`. A dot joins two axes, of which the first is slower.
        """

    def prepare(self) -> None:  # noqa: B027
        """Work out whatever is the same at every wavevector."""

    @classmethod
    def uses_data(cls, parameters: Parameters) -> bool:
        """Whether it has to `fit` the data, so that members cannot share a gain."""
        return cls.uses_signal

    @classmethod
    def fit(
        cls, spectra: Array, window: Grid, box: Grid, forward: Forward, noise: Noise, signal: Spectrum | None
    ) -> Fitted:
        """Numbers that it learns from the `spectra` (channel, mode) of the data on their `window`."""
        return {}

    @classmethod
    def profile_count(cls, forward: Forward, channels: Channels, depths: Array) -> int:
        """How many profiles in depth make one component of the cube."""
        return forward.basis.rank

    @classmethod
    def highest_k(cls, box: Grid, parameters: Parameters, prior: Prior | None) -> float:
        """The |k| in rad Mm⁻¹ beyond which the gain is zero."""
        return np.inf

    def profiles(self, depths: Array) -> Array:
        """(component, depth, profile)."""
        return np.stack([self.basis.profiles(depths)] * N_COMPONENTS)

    def error_variance(self, resolution: Array, modes: Modes) -> Array | None:
        """What these modes add to the squared error (component, depth), given their `resolution` G A."""
        return None

    def error_variance_of(self, gain: Array, modes: Modes) -> Array | None:
        """As `error_variance`, for a `gain` that the user may have changed."""
        return self.error_variance(gain @ self.forward.transfer(modes), modes)

    def variance_of_mean_bias(self) -> Array:
        """(component, depth): the expected square of what the kernels blur away from the mean flow."""
        return np.zeros((N_COMPONENTS, self.depths.size))

    def kernel_leverage(self) -> Array:
        """(component, depth): how far the cube moves, in m s⁻¹, per unit share of kernel error."""
        return np.zeros((N_COMPONENTS, self.depths.size))

    def random_flow(self, seed: int, member: int, draw: int) -> tuple[Array, Array] | None:
        """A flow x from the prior, as (k_y, k_x, component · depth), and its data A x as (channel, mode)."""
        return None
