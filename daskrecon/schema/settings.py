"""The user's choices for a reconstruction."""

import math
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from daskrecon.errors import InputError
from daskrecon.numerics.methods import METHODS
from daskrecon.schema import axes, limits

_DEPTH_STEP = 0.2  # Mm


@dataclass(frozen=True)
class Settings:
    """See `daskrecon.reconstruct` for their meaning."""

    method: str = "optimal"
    depths: ArrayLike | None = None
    realisations: int = 32
    seed: int = 0
    draws: int = 0
    residuals: bool = False
    fit: str = "shared"
    chunks: dict[str, int] | None = None
    axisymmetric: bool = False
    azimuthal_orders: int = 0
    kernel_error: float | None = None
    compress: float = 0.0
    exact_gains: bool = False
    parameters: dict[str, Any] = field(default_factory=dict)  # the method's own options

    @classmethod
    def of(cls, **options: Any) -> Self:
        """From the keywords of a public function. A method's option that is None keeps its default."""
        general = {f.name: options.pop(f.name) for f in fields(cls) if f.name in options}
        return cls(
            **general, parameters={name: value for name, value in options.items() if value is not None}
        )

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("fit", ("shared", "each"))):
            if getattr(self, name) not in choices:
                raise InputError(
                    f"`{name}`", f"{getattr(self, name)!r} is unknown", f"Choose from {', '.join(choices)}."
                )
        for name, least, most in (
            ("realisations", 1, 10**5),
            ("seed", 0, 2**63 - 1),
            ("draws", 0, 10**4),
            ("azimuthal_orders", 0, 6),
        ):
            _check_count(f"`{name}`", getattr(self, name), least, most)
        for name, size in (self.chunks or {}).items():
            if name not in ("k_y", "k_x"):
                raise InputError("chunks", f"{name!r} is not a wavevector axis", "Use k_y and k_x.")
            _check_count(f"chunks[{name!r}]", size, 1, 2**31)
        for name, share in (("kernel_error", self.kernel_error or 0), ("compress", self.compress)):
            if not (isinstance(share, Real) and 0 <= float(share) <= 1):
                raise InputError(
                    f"`{name}`", f"{share!r} is out of range", "Give a share from 0 to 1, such as 0.05."
                )
        own = {option.name: option for option in METHODS[self.method].options}
        for name, value in self.parameters.items():
            owners = [
                m for m, method in METHODS.items() if name in (option.name for option in method.options)
            ]
            if not owners:
                raise TypeError(f"unexpected keyword argument {name!r}")
            if name not in own:
                raise InputError(
                    f"`{name}`",
                    f"the method {self.method} has no such parameter",
                    f"It belongs to {', '.join(owners)}.",
                )
            if not (isinstance(value, Real) and 0 <= float(value) <= own[name].most and math.isfinite(value)):
                raise InputError(
                    f"`{name}`",
                    f"{value!r} is out of range",
                    f"Give a finite number from 0 to {own[name].most:g}.",
                )

    @property
    def one_cell(self) -> bool:
        return bool(self.axisymmetric or self.azimuthal_orders)

    def with_defaults(self) -> dict[str, float]:
        """The method's parameters, less those that it is left to find."""
        values = {o.name: self.parameters.get(o.name, o.default) for o in METHODS[self.method].options}
        return {name: float(value) for name, value in values.items() if value is not None}

    def result_depths(self, kernel_depths: NDArray[np.float64]) -> NDArray[np.float64]:
        top, bottom = kernel_depths[0] - axes.DEPTH_TOLERANCE, kernel_depths[-1] + axes.DEPTH_TOLERANCE
        if self.depths is None:
            steps = np.arange(math.ceil(top / _DEPTH_STEP), math.floor(bottom / _DEPTH_STEP) + 1)
            depths = np.round(_DEPTH_STEP * steps, 6)
        else:
            try:
                depths = np.unique(np.asarray(self.depths, dtype=float))
            except (TypeError, ValueError):
                raise InputError(
                    "`depths`", f"{self.depths!r} are not numbers", "List them, in Mm."
                ) from None
        limits.check_size(depths.size, limits.MAX_DEPTHS, "depths", "`depths`")
        if not depths.size or not (depths[0] >= top and depths[-1] <= bottom):
            raise InputError(
                "`depths`",
                f"they must lie within the kernels' range, {kernel_depths[0]:g} to {kernel_depths[-1]:g} Mm",
                "Choose depths in that range.",
            )
        return depths


def _check_count(name: str, value: Any, least: int, most: int) -> None:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(name, f"{value!r} is out of range", f"Give a whole number from {least} to {most}.")
