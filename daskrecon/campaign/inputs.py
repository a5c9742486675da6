"""Read all inputs, check them against each other, and settle what is to be computed."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from daskrecon.campaign.members import MapsInput, Member, Members
from daskrecon.campaign.noise import shared_noise
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.reading import read_members
from daskrecon.cluster.execution import keep, local_threads, opaque, stream, task
from daskrecon.errors import InputError, collect_notices, note, notify
from daskrecon.io.datasets import PathLike, opened, read_small
from daskrecon.io.solar_model import read_density
from daskrecon.io.tables import read_spectra_table
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.cells.forward import CellForward
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.edges.box import padded
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.methods import METHODS
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.noise.cautious import assumed_noise, looks_white
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.covariance import Prior
from daskrecon.numerics.prior.shapes import Shapes
from daskrecon.numerics.prior.survey import survey
from daskrecon.numerics.symmetry import opposite_signs
from daskrecon.pipeline.build import Plane
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import channels_of, window_of
from daskrecon.schema.density import standard_density
from daskrecon.schema.kernels import kernels_or_operator
from daskrecon.schema.measurement import description_of, is_described
from daskrecon.schema.models import Models, standard_models
from daskrecon.schema.prior import standard_prior
from daskrecon.schema.settings import Settings
from daskrecon.schema.spectra import standard_spectra
from daskrecon.waves.sensitivity import forward_of

_LISTED = 6  # channels in a message
Input = xr.Dataset | PathLike


@dataclass(frozen=True)
class Given:
    """What the user gave besides the data, as datasets or paths."""

    kernels: Input | None = None
    noise: MapsInput | None = None
    spectra: Input | None = None
    density: Input | None = None
    prior: Input | None = None
    model: Input | None = None

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "Given":
        """Those among the keywords `options`, from which they are removed."""
        return cls(**{role.name: options.pop(role.name) for role in fields(cls) if role.name in options})

    @property
    def by_role(self) -> dict[str, Any]:
        return {role: data for role, data in vars(self).items() if data is not None}


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The checked terms of ``y = A x + n`` (Švanda & Kozoň, Eq. 8) that all members share.

    A `noise` or a `prior` that is None is found from each member's own data.
    """

    settings: Settings  # with the depths and the kernels' error settled
    channels: Channels
    window: Grid  # the data's own grid
    box: Grid  # the periodic grid of the solve: the window, with margins if it is open
    forward: Forward  # A
    noise: Noise | None  # the shape of N; each member's sigma sets the scale
    shapes: Shapes  # from which a prior is fitted
    prior: Prior | None = None  # C, the covariance of x
    signal: Spectrum | None = None  # the shape of the signal's spectrum, for a method that wants it
    cell: CellForward | None = None  # if the data hold one cell at x = y = 0
    models: Models | None = None  # flows to compare with
    density: xr.Variable | None = None  # at the result's depths
    kernel_warnings: tuple[str, ...] = ()

    @property
    def method(self) -> type[Method]:
        return self.settings.method_class

    @property
    def depths(self) -> Array:
        return np.asarray(self.settings.depths, float)

    @property
    def kernel_error(self) -> float:
        return float(self.settings.kernel_error or 0)

    @property
    def periodic(self) -> bool:
        return self.box == self.window

    @property
    def nbytes(self) -> int:
        return self.forward.nbytes + getattr(self.noise, "nbytes", 0)

    def lacks_prior(self, gapped: bool = False) -> bool:
        """Every method needs a prior to fill open edges and gaps. A cell fits priors of its own."""
        needed = self.method.uses_prior or not self.periodic or gapped
        return needed and self.prior is None and self.cell is None

    def plane(self, member: Member | None = None) -> Plane:
        """The wavevectors of the gain, which may end where the `member`'s own prior does."""
        method, prior = self.method, (member and member.prior) or self.prior
        return Plane(
            self.box,
            method.highest_k(self.box, self.settings.with_defaults(), prior),
            len(self.channels),
            N_COMPONENTS * self.forward.basis.rank,
            N_COMPONENTS * method.profile_count(self.forward, self.channels, self.depths),
            method.dtype,
            self.settings.chunks,
        )

    def noise_of(self, member: Member, data: Array | None = None) -> Noise:
        """A member's noise, with its sigma. The `data` are needed if it has not been read."""
        sigma, white, noise = member.sigma, member.white, self.noise
        if not member.was_read:
            assert data is not None
            sigma = member.sigma_for(data)
            white = noise is not None or looks_white(data, sigma, (self.window.dy, self.window.dx))
        if member.noise:
            with collect_notices(muted=True):  # They were given when the member was first read.
                noise = member.noise(self.box)
        return replace(noise or assumed_noise(self.forward, self.window, white=white), sigma=sigma)


def read_inputs(
    members: Members,
    given: Given,
    settings: Settings,
    progress: Progress = no_progress,
    *,
    stay_lazy: bool = False,
    combined: bool = False,
) -> tuple[Inputs, Members]:
    """The checked inputs, and the `members` once they are read.

    With `stay_lazy`, Dask arrays are read only to fit a prior. `combined` is as for `read_members`.
    """
    unread, header, method = members, members.header, settings.method_class
    _check_choices(members, given, settings)
    with collect_notices() as kernel_warnings:
        forward = read_forward(given.kernels, members, noisy=method.allows_single_precision)
    if settings.kernel_error is None and given.kernels is None and method.uses_prior:
        settings = replace(settings, kernel_error=description_of(header, members.source).kernel_error)
    settings = replace(settings, depths=settings.result_depths(forward.basis.depth))
    _say_what_holds(header, given, settings, forward)
    if "cell_count" in header.coords and method.uses_prior and not (settings.one_cell or combined):
        notify(
            "These are average cells: error is a mean over the map, and understates inside the cell. "
            "Use `axisymmetric=True`."
        )

    window = window_of(header)
    box = window if header.attrs["periodic"] else padded(window, forward.width)
    shapes, density = _shapes(forward, given.density, np.asarray(settings.depths))
    spectra = None if given.spectra is None else read_small(given.spectra, read_spectra_table)
    known = standard_spectra(spectra, header)
    if known.signal is None and method.uses_signal:
        note("No signal spectrum was given: estimating it from the maps.")
    noise, members = shared_noise(members, given.noise, spectra, forward, box)
    models = None
    if given.model is not None:
        with opened(given.model) as raw:
            models = standard_models(raw, header, forward, box)
            members = _with_own_models(members, partial(standard_models, raw, forward=forward, box=box))
    inputs = Inputs(
        settings=settings,
        channels=channels_of(header),
        window=window,
        box=box,
        forward=forward,
        noise=noise or known.noise_model(box, forward.channel_count),
        shapes=shapes,
        signal=known.signal and known.signal.normalised(box),
        models=models,
        density=density,
        kernel_warnings=tuple(kernel_warnings),
    )
    if given.prior is not None:
        with opened(given.prior) as raw:
            inputs = _with_given_prior(inputs, standard_prior(raw, forward.basis.depth))
    if settings.one_cell:
        shapes, orders = inputs.prior.shapes if inputs.prior else shapes, int(settings.azimuthal_orders)
        cell = CellForward.of(
            forward, inputs.channels, shapes, *_offsets(members), periodic=inputs.periodic, orders=orders
        )
        inputs = replace(inputs, cell=cell, shapes=shapes, prior=None)
    inputs, members = check_members(inputs, members, progress, stay_lazy=stay_lazy, combined=combined)
    if members.header.attrs["periodic"] != header.attrs["periodic"]:
        # The reader found a seam, and the noise and the models were made for a periodic box.
        return read_inputs(replace(unread, header=members.header), given, settings, progress, combined=True)
    return _with_level_checked(inputs, members), members


def check_members(
    inputs: Inputs, members: Members, progress: Progress, *, stay_lazy: bool = False, combined: bool = False
) -> tuple[Inputs, Members]:
    """Read the members and check them against the inputs, which get a model of the noise if they lack one."""
    if inputs.method.needs_noise:
        fault = f"sigma is 0, and the method {inputs.method.name} needs it positive"
        remedy = "Give each map's RMS noise, or use the pseudoinverse for noise-free maps."
        silent = [members.listed[index] for index in members.good if (members.listed[index].sigma == 0).any()]
        members = members.rejecting(
            {member.index: InputError(member.name, fault, remedy) for member in silent}
        )
    lazy = stay_lazy and dask.is_dask_collection(members.sources[members.good[0]])
    if lazy and not inputs.lacks_prior() and not any(member.noise for member in members.listed):
        return inputs, members
    members = read_members(
        members,
        box=inputs.box,
        judge_noise=inputs.noise is None or inputs.noise.origin == "white",
        combined=combined,
        progress=progress,
    )
    white = [members.listed[index].white for index in members.good if not members.listed[index].noise]
    # A shared prior needs one model of the noise, so it takes the majority's: white or not.
    shared = inputs.lacks_prior() and inputs.settings.fit != "each"
    if inputs.noise is None and white and (shared or len(set(white)) == 1):
        inputs = replace(
            inputs, noise=assumed_noise(inputs.forward, inputs.window, white=np.mean(white).item() > 0.5)
        )
    if not inputs.channels.are_maps:
        good, kept = members.good, keep(opaque(inputs))
        graphs = (task(_sign_fault, kept, members.listed[index], members.sources[index]) for index in good)
        for done, (index, wrong) in enumerate(zip(good, stream(graphs, ordered=True), strict=True), 1):
            members = members.rejecting({index: wrong} if wrong else {})
            progress("checking signs", done, len(good))
    return inputs, members


def _sign_fault(inputs: Inputs, member: Member, source: Any) -> InputError | None:
    """Groups differ in the sign of a travel time, and a channel with the other one would spoil the cube."""
    data = member.read(source)
    sample = survey(
        data,
        inputs.noise_of(member, data),
        inputs.forward,
        inputs.channels,
        inputs.window,
        periodic=inputs.periodic,
    )
    wrong = np.array(inputs.channels.names)[opposite_signs(sample, inputs.shapes, inputs.forward)]
    if not wrong.size:
        return None
    listed = ", ".join(wrong[:_LISTED]) + f" and {wrong.size - _LISTED} more" * (wrong.size > _LISTED)
    return InputError(
        member.name,
        f"the sign of {listed} is the opposite of their kernels', unlike the other channels",
        "A travel time must be the sum of its kernel times the flow: "
        "change the sign of those, or of the others.",
    )


def checked_data(inputs: Inputs, member: Member, source: Any) -> tuple[Array, Noise]:
    """A member's data (channel, y, x) and noise. One that was left lazy has its signs checked now."""
    if not (member.was_read or inputs.channels.are_maps) and (fault := _sign_fault(inputs, member, source)):
        raise fault
    data = member.read(source)
    return data, inputs.noise_of(member, data)


def read_forward(kernels: Input | None, members: Members, *, noisy: bool = False) -> Forward:
    """The `kernels`, or else those that the data describe."""
    if kernels is None:
        return forward_of(description_of(members.header, members.source))
    with opened(kernels) as raw:
        found = kernels_or_operator(raw, members.header)
        forward = found.forward(noisy=noisy, threads=local_threads())
        return replace(forward, assumed=bool(found.header.attrs["assumed_kernels"]))


def _say_what_holds(header: xr.Dataset, given: Given, settings: Settings, forward: Forward) -> None:
    uses_prior = settings.method_class.uses_prior
    if forward.assumed:
        notify(
            "The kernels are assumed Gaussians: depths, amplitudes and errors are only as good as that "
            "guess, so no depth is called reliable."
        )
    if is_described(header) and "latitude" in header.coords:
        note(
            "x and y are the tile's own axes. They point west and north at its centre, and elsewhere are "
            "turned from those by about the offset in longitude times the sine of the latitude."
        )
    if given.model is not None and not uses_prior and "sigma" in header and not header["sigma"].any():
        notify("The data have no noise by which to weigh a misfit, so model_chi_square is NaN.")


def _check_choices(members: Members, given: Given, settings: Settings) -> None:
    method, channels = METHODS[settings.method], channels_of(members.header)
    asked = {
        "density": given.density is not None,
        "axisymmetric": settings.axisymmetric,
        "azimuthal_orders": settings.azimuthal_orders,
        "kernel_error": settings.kernel_error,
    }
    for name in (name for name, wanted in asked.items() if wanted and not method.uses_prior):
        able = " or ".join(other.name for other in METHODS.values() if other.uses_prior)
        raise InputError(
            f"`{name}`", f"the method {method.name} cannot use it", f"Use the method {able}, or drop it."
        )
    if given.prior is not None and (given.density is not None or settings.fit == "each"):
        raise InputError(
            "`prior`",
            "a given prior is not fitted again",
            "Drop `density` and `fit='each'`, or drop the prior.",
        )
    if method.needs_maps and not channels.are_maps:
        able = ", ".join(name for name, other in METHODS.items() if not other.needs_maps)
        raise InputError("`method`", f"{method.name} needs maps, not travel times", f"Choose from {able}.")
    if min(members.header.sizes[d] for d in "yx") < 4:
        raise InputError(members.names[0], "the maps are under 4 pixels wide", "Give larger maps.")


def _with_own_models(members: Members, read: Callable[[xr.Dataset], Models]) -> Members:
    """Tiles that start elsewhere than the first see another part of the models."""
    header, listed, seen = members.header, list(members.listed), {}
    for index in members.good:
        shifts = tuple(float(header[f"{d}_offset"][index]) if f"{d}_offset" in header else 0.0 for d in "yx")
        if any(shifts):
            if shifts not in seen:
                moved = {d: header[d] + shift for d, shift in zip("yx", shifts, strict=True)}
                seen[shifts] = read(header.assign_coords(moved)).data
            listed[index] = replace(listed[index], models=seen[shifts])
    return replace(members, listed=listed)


def _offsets(members: Members) -> tuple[Array, Array]:
    """The pixels' y and x, in Mm from a cell at x = y = 0."""
    header = members.header
    for dim in "yx":
        values = header[dim].values
        if f"{dim}_offset" in header.coords or min((values < 0).sum(), (values > 0).sum()) < 4:
            raise InputError(
                members.names[0],
                f"{dim} runs from {values[0]:g} to {values[-1]:g} Mm, or differs between members, so "
                "no cell is centred at 0",
                "Average cells with `daskrecon.average`, shift the coordinates, or drop `axisymmetric`.",
            )
    window = window_of(header)
    return (
        float(header["y"].values[0]) + window.dy * np.arange(window.ny),
        float(header["x"].values[0]) + window.dx * np.arange(window.nx),
    )


def _shapes(forward: Forward, density: Input | None, depths: np.ndarray) -> tuple[Shapes, xr.Variable | None]:
    """The shapes of the prior, and the density at the result's `depths`."""
    shapes = Shapes.for_kernels(forward)
    if density is None:
        return shapes, None
    table, fine = read_density(density), np.linspace(forward.basis.depth[0], forward.basis.depth[-1], 1024)
    profile = standard_density(table, fine)
    units = table[axes.find(table.variables, "density", "rho")].attrs.get("units")
    described = {"long_name": "density", **({"units": str(units)} if units else {})}
    note("Mass conservation shaped this cube, so it cannot be used to test mass conservation.")
    at_depths = np.exp(np.interp(depths, fine, np.log(profile)))
    return shapes.conserving(fine, profile), xr.Variable("depth", at_depths, described)


def _with_given_prior(inputs: Inputs, prior: Prior) -> Inputs:
    noise = inputs.noise
    if noise is None and prior.noise_origin in ("white", "cautious"):
        noise = assumed_noise(inputs.forward, inputs.window, white=prior.noise_origin == "white")
    return replace(inputs, noise=noise, prior=prior)


def _with_level_checked(inputs: Inputs, members: Members) -> Inputs:
    """A given prior's correction of the noise holds only for data with the sigma that it was fitted to."""
    if (prior := inputs.prior) is None:
        return inputs
    noise = inputs.noise
    fitted, sigma = prior.fitted_sigma, np.array([member.sigma for member in members.listed])
    same = fitted is None or (
        fitted.shape[1] == sigma.shape[1]
        and any(
            (np.isclose(sigma, row, rtol=1e-5, atol=0) | ~np.isfinite(row)).all(axis=1).any()
            for row in fitted
        )
    )
    own_noise = noise is not None or any(member.noise for member in members.listed)
    if not (same and own_noise and (noise.origin if noise else "covariance") == prior.noise_origin):
        prior = replace(prior, noise_level=Spectrum.white())
    return replace(inputs, prior=prior)
