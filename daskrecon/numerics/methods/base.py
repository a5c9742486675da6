"""What a method is, and the list of them."""

import math
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.problem import Problem

METHODS: dict[str, type["Method"]] = {}
Fitted = dict[str, Array]


@dataclass(frozen=True)
class Option:
    """A number from 0 to `most`, as a keyword and a flag.

    Its value is in `Problem.parameters`. If it has no `default`, it may be absent there.
    """

    name: str
    meaning: str
    default: float | None = None
    most: float = math.inf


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

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            return
        if (known := METHODS.get(cls.name, cls)).__module__ != cls.__module__:
            raise TypeError(f"{known.__module__} and {cls.__module__} both have a method {cls.name!r}.")
        METHODS[cls.name] = cls

    def __init__(self, problem: Problem, noise: Noise, fitted: Fitted) -> None:
        """`noise` is that by which the data are weighed, and `fitted` is what `fit` gave."""
        self.problem, self.noise, self.fitted, self.basis = problem, noise, fitted, problem.forward.basis
        self.k_max = self.highest_k(problem)

    @classmethod
    def fit(cls, problem: Problem, noise: Noise, data: Array) -> Fitted:
        """Numbers that the method chooses once, and that are stored with its gain.

        `data` is (channel, y, x).
        """
        return {}

    @classmethod
    def uses_data(cls, problem: Problem) -> bool:
        """Whether `fit` looks at the data, so that members cannot share a gain."""
        return cls.uses_signal

    @classmethod
    def needs_prior(cls, problem: Problem, gapped: bool = False) -> bool:
        """Every method needs a prior to fill open edges and gaps."""
        return cls.uses_prior or not problem.periodic or gapped

    @classmethod
    def offers_error(cls) -> bool:
        return cls.error_variance is not Method.error_variance

    @classmethod
    def offers_posterior(cls) -> bool:
        return cls.random_flow is not Method.random_flow

    @classmethod
    def profile_count(cls, problem: Problem) -> int:
        """How many profiles in depth make one component of the cube."""
        return problem.forward.basis.rank

    @classmethod
    def highest_k(cls, problem: Problem) -> float:
        """The |k| in rad Mm⁻¹ beyond which the gain is zero."""
        return np.inf

    def with_noise(self, noise: Noise) -> Self:
        """A copy whose draws and misfits take another noise."""
        other = copy(self)
        other.noise = noise
        return other

    def profiles(self, depths: Array) -> Array:
        """(component, depth, profile)."""
        return np.stack([self.basis.profiles(depths)] * N_COMPONENTS)

    @abstractmethod
    def gain(self, transfer: Array, modes: Modes) -> Array:
        """G as (mode, component · profile, channel), from A as (mode, channel, component · rank).

        The rank counts the profiles in depth of `basis`. A dot joins two axes, of which the first is slower.
        """

    def error_variance(self, resolution: Array, modes: Modes) -> Array | None:
        """What these modes add to the squared error (component, depth), given their `resolution` G A."""
        return None

    def error_variance_of(self, gain: Array, modes: Modes) -> Array | None:
        """As `error_variance`, for a `gain` that the user may have changed."""
        return self.error_variance(gain @ self.problem.forward.transfer(modes), modes)

    def kernel_leverage(self) -> Array:
        """(component, depth): how far the cube moves, in m s⁻¹, per unit share of kernel error."""
        return np.zeros((N_COMPONENTS, self.problem.depths.size))

    def random_flow(self, member: int, draw: int) -> tuple[Array, Array] | None:
        """A flow x from the prior, as (k_y, k_x, component · depth), and its data A x as (channel, mode)."""
        return None
