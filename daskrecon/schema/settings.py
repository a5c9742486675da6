"""The user's choices for a reconstruction. Each is declared here once; its flag, check and record follow."""

import math
from collections.abc import Iterator
from dataclasses import Field, dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from daskrecon.errors import InputError
from daskrecon.numerics.methods import METHODS
from daskrecon.numerics.methods.base import Method

_DEPTH_STEP = 0.2  # Mm
METHOD, CELLS, NOISE, MEMBERS = "the method", "cells and models", "noise and fit", "many members"


def _choice(
    default: Any,
    kind: type,
    group: str,
    meaning: str,
    allowed: tuple[Any, ...] = (),
    *,
    metavar: str | None = None,
    always_recorded: bool = False,
) -> Any:
    """`allowed` holds the least and the most of a number, or the words that a text may be.

    A result records a choice if it differs from the default, or if it is `always_recorded`.
    """
    described = {"kind": kind, "group": group, "meaning": meaning, "allowed": allowed, "metavar": metavar}
    return field(default=default, metadata=described | {"always_recorded": always_recorded})


@dataclass(frozen=True)
class Settings:
    """`daskrecon.reconstruct` describes them at length."""

    method: str = _choice("optimal", str, METHOD, "how the gain is made", always_recorded=True)
    kernel_error: float | None = _choice(
        None,
        float,
        METHOD,
        "allow for kernels that are wrong by this share, such as 0.05 "
        "(default: 0, or what measured times state)",
        (0, 1),
        metavar="SHARE",
    )
    depths: ArrayLike | None = _choice(  # noqa: RUF009
        None,
        list,
        METHOD,
        "in Mm, or a list such as 1,2.5,4",
        metavar="START:STOP:STEP",
        always_recorded=True,
    )
    axisymmetric: bool = _choice(False, bool, CELLS, "the data hold one cell, centred at x = y = 0")
    azimuthal_orders: int = _choice(
        0, int, CELLS, "a cell that may vary as cos m phi up to m = M", (0, 6), metavar="M"
    )
    realisations: int = _choice(
        32, int, NOISE, "of the Monte-Carlo noise", (1, 10**5), metavar="N", always_recorded=True
    )
    seed: int = _choice(
        0, int, NOISE, "of the noise and the draws", (0, 2**63 - 1), metavar="N", always_recorded=True
    )
    draws: int = _choice(
        0,
        int,
        NOISE,
        "add N random cubes, for error bars on derived quantities",
        (0, 10**4),
        metavar="N",
        always_recorded=True,
    )
    residuals: bool = _choice(False, bool, NOISE, "add the residual maps", always_recorded=True)
    fit: str = _choice(
        "shared", str, MEMBERS, "one prior for all, or one each", ("shared", "each"), always_recorded=True
    )
    exact_gains: bool = _choice(False, bool, MEMBERS, "do not let members of similar noise share a gain")
    compress: float = _choice(
        0.0,
        float,
        MEMBERS,
        "a smaller OUT.zarr: round the cube by about this share of its noise, such as 0.1",
        (0, 1),
        metavar="SHARE",
    )
    chunks: dict[str, int] | None = None  # They change no result, and have no flag.
    parameters: dict[str, Any] = field(default_factory=dict)  # the options that the method declares

    @classmethod
    def of(cls, **options: Any) -> Self:
        """From the keywords of a public function. A method's option that is None keeps its default."""
        general = {f.name: options.pop(f.name) for f in fields(cls) if f.name in options}
        return cls(
            **general, parameters={name: value for name, value in options.items() if value is not None}
        )

    @classmethod
    def declared(cls) -> Iterator[tuple[Field[Any], tuple[Any, ...]]]:
        """Each choice, with what is allowed for it."""
        for one in (one for one in fields(cls) if one.metadata):
            yield one, tuple(sorted(METHODS)) if one.name == "method" else one.metadata["allowed"]

    def __post_init__(self) -> None:
        for one, allowed in self.declared():
            if (allowed or one.metadata["kind"] is bool) and not (
                (value := getattr(self, one.name)) is None and one.default is None
            ):
                _check(f"`{one.name}`", value, one.metadata["kind"], allowed)
        for name, size in (self.chunks or {}).items():
            if name not in ("k_y", "k_x"):
                raise InputError("chunks", f"{name!r} is not a wavevector axis", "Use k_y and k_x.")
            _check(f"chunks[{name!r}]", size, int, (1, 2**31))
        own = {option.name: option for option in self.method_class.options}
        for name, value in self.parameters.items():
            owners = [
                m for m, method in METHODS.items() if name in (option.name for option in method.options)
            ]
            if not owners:
                raise TypeError(f"unexpected keyword argument {name!r}")
            if name not in own:
                fault = f"the method {self.method} has no such parameter"
                raise InputError(f"`{name}`", fault, f"It belongs to {', '.join(owners)}.")
            _check(f"`{name}`", value, float, (0, own[name].most))

    @property
    def method_class(self) -> type[Method]:
        return METHODS[self.method]

    @property
    def one_cell(self) -> bool:
        return bool(self.axisymmetric or self.azimuthal_orders)

    def with_defaults(self) -> dict[str, float]:
        """The method's parameters, less those that it is left to find."""
        values = {o.name: self.parameters.get(o.name, o.default) for o in self.method_class.options}
        return {name: float(value) for name, value in values.items() if value is not None}

    def recorded(self) -> dict[str, Any]:
        """Every choice that changes the result, for JSON. The depths must be settled."""
        record = {}
        for one, _ in self.declared():
            value, kind = getattr(self, one.name), one.metadata["kind"]
            if one.metadata["always_recorded"] or value:
                record[one.name] = np.asarray(value).tolist() if kind is list else kind(value)
        return record | self.with_defaults()

    def result_depths(self, kernel_depths: NDArray[np.float64]) -> NDArray[np.float64]:
        from daskrecon.schema import axes, limits  # They need xarray, for which --help should not wait.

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


def _check(name: str, value: Any, kind: type, allowed: tuple[Any, ...]) -> None:
    if kind is bool:
        if not isinstance(value, Integral | np.bool_) or value not in (0, 1):  # "no" would count as true
            raise InputError(name, f"{value!r} is neither true nor false", "Give True or False.")
        return
    if kind is str:
        if value not in allowed:
            raise InputError(name, f"{value!r} is unknown", f"Choose from {', '.join(allowed)}.")
        return
    number: Any = value if isinstance(value, Integral if kind is int else Real) else math.nan
    if not (allowed[0] <= number <= allowed[1] and math.isfinite(number)):
        wanted = "a whole number" if kind is int else "a share" if allowed[1] == 1 else "a finite number"
        raise InputError(
            name, f"{value!r} is out of range", f"Give {wanted} from {allowed[0]} to {allowed[1]}."
        )
