"""Check all inputs against each other, once, and settle what is to be computed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from daskrecon.campaign.loading import Member, describe_members, look_at, noise_reader
from daskrecon.campaign.members import MapsInput, Members, find_members
from daskrecon.campaign.noise_estimate import noise_from_members
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.signs import check_all_signs
from daskrecon.cluster.execution import local_threads
from daskrecon.errors import InputError, collect_notices, note, notify
from daskrecon.io.datasets import PathLike, opened, read_small
from daskrecon.io.files import expand
from daskrecon.io.solar_model import read_density
from daskrecon.io.tables import read_spectra_table
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.cells.forward import CellForward
from daskrecon.numerics.edges.box import padded
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.inversion import assuming
from daskrecon.numerics.methods import METHODS
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.covariance import Prior
from daskrecon.numerics.prior.shapes import Shapes
from daskrecon.numerics.problem import Problem
from daskrecon.numerics.symmetry import vector_pairs
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import channels_of, window_of
from daskrecon.schema.density import standard_density
from daskrecon.schema.kernels import kernels_or_operator
from daskrecon.schema.measurement import description_of, is_described
from daskrecon.schema.models import Models, standard_models
from daskrecon.schema.noise import check_scale, has_covariance, standard_noise
from daskrecon.schema.prior import standard_prior
from daskrecon.schema.settings import Settings
from daskrecon.schema.spectra import standard_spectra
from daskrecon.waves.sensitivity import forward_of, noise_of

Input = xr.Dataset | PathLike


@dataclass(frozen=True)
class Inputs:
    """What the user gave besides the data, as datasets or paths."""

    kernels: Input | None = None
    noise: MapsInput | None = None
    spectra: Input | None = None
    density: Input | None = None
    prior: Input | None = None
    model: Input | None = None

    @property
    def given(self) -> dict[str, Any]:
        return {role: data for role, data in vars(self).items() if data is not None}


@dataclass(frozen=True)
class CheckedInputs:
    """A checked `problem`, the members that share it, and what else their result records."""

    problem: Problem
    settings: Settings
    members: Members  # where their data are
    listed: list[Member]  # the sigma and the flags of each
    density: xr.Variable | None  # at the result's depths
    model_labels: Any = None
    kernel_warnings: tuple[str, ...] = ()

    @property
    def method(self) -> type[Method]:
        return METHODS[self.settings.method]

    @property
    def needs_shared_prior(self) -> bool:
        """Members that need a prior only for their gaps each fit their own."""
        shared = self.settings.fit == "shared" or len(self.members) == 1
        return shared and self.lacks_prior and self.method.needs_prior(self.problem)

    @property
    def lacks_prior(self) -> bool:
        """A cell needs none: it fits priors of its own."""
        return self.problem.prior is None and self.problem.cell is None

    def with_prior(self, prior: Prior) -> "CheckedInputs":
        return replace(self, problem=replace(self.problem, prior=prior))


def check_inputs(
    members: Members,
    inputs: Inputs,
    settings: Settings,
    progress: Progress = no_progress,
    *,
    stay_lazy: bool = False,
) -> CheckedInputs:
    """Read every member once. With `stay_lazy`, Dask arrays are read only if a prior is to be fitted."""
    header, method = members.header, METHODS[settings.method]
    _check_choices(members, inputs, settings)
    with collect_notices() as kernel_warnings:
        forward, assumed = read_forward(inputs.kernels, members, noisy=method.allows_single_precision)
    if settings.kernel_error is None:
        own = inputs.kernels is None and method.uses_prior
        share = description_of(header, members.source).kernel_error if own else 0.0
        settings = replace(settings, kernel_error=share)
    if assumed:
        notify(
            "The kernels are assumed Gaussians: depths, amplitudes and errors are only as good as "
            "that guess, "
            "so no depth is called reliable."
        )
    if is_described(header) and "latitude" in header.coords:
        note(
            "x and y are the tile's own axes. They point west and north at its centre, and "
            "elsewhere are turned "
            "from those by about the offset in longitude times the sine of the latitude."
        )
    if inputs.model is not None and not method.uses_prior and "sigma" in header and not header["sigma"].any():
        notify("The data have no noise by which to weigh a misfit, so model_chi_square is NaN.")
    if "cell_count" in header.coords and method.uses_prior and not settings.one_cell:
        notify(
            "These are average cells: error is a mean over the map, and understates inside the cell. "
            "Use `axisymmetric=True`."
        )

    window, depths = window_of(header), settings.result_depths(forward.basis.depth)
    box = window if header.attrs["periodic"] else padded(window, forward.width)
    shapes, density = _shapes(forward, inputs.density, depths)
    spectra = None if inputs.spectra is None else read_small(inputs.spectra, read_spectra_table)
    known = standard_spectra(spectra, header)
    if known.signal is None and method.uses_signal:
        note("No signal spectrum was given: estimating it from the maps.")
    noise, listed = _noise(members, inputs.noise, spectra, forward, box)
    models = None
    if inputs.model is not None:
        with opened(inputs.model) as raw:
            models = standard_models(raw, header, forward, box)
            listed = _with_own_models(
                listed, members, partial(standard_models, raw, forward=forward, box=box)
            )
    problem = Problem(
        channels=channels_of(header),
        window=window,
        box=box,
        forward=forward,
        noise=noise or known.noise_model(box, forward.channel_count),
        signal=known.signal and known.signal.normalised(box),
        shapes=shapes,
        parameters=settings.with_defaults(),
        kernel_error=float(settings.kernel_error or 0),
        assumed_kernels=assumed,
        models=models.data if models else None,
        depths=depths,
        realisations=int(settings.realisations),
        seed=int(settings.seed),
        residuals=bool(settings.residuals),
        rounding=float(settings.compress),
    )
    if inputs.prior is not None:
        with opened(inputs.prior) as raw:
            problem = _with_given_prior(problem, standard_prior(raw, forward.basis.depth), listed)
    if settings.one_cell:
        own = problem.prior.shapes if problem.prior else shapes
        cell = CellForward.of(
            forward,
            problem.channels,
            own,
            *_offsets(members),
            periodic=problem.periodic,
            orders=int(settings.azimuthal_orders),
        )
        problem = replace(problem, cell=cell, shapes=own, prior=None)
    return with_members_read(
        CheckedInputs(
            problem,
            settings,
            members,
            listed,
            density,
            models.labels if models else None,
            tuple(kernel_warnings),
        ),
        progress,
        stay_lazy,
    )


def read_forward(kernels: Input | None, members: Members, *, noisy: bool = False) -> tuple[Forward, bool]:
    """The `kernels`, or else those that the data describe; and whether they are only assumed."""
    if kernels is None:
        return forward_of(description_of(members.header, members.source)), False
    with opened(kernels) as raw:
        found = kernels_or_operator(raw, members.header)
        return found.forward(noisy=noisy, threads=local_threads()), bool(
            found.header.attrs["assumed_kernels"]
        )


def _check_choices(members: Members, inputs: Inputs, settings: Settings) -> None:
    method, channels = METHODS[settings.method], channels_of(members.header)
    asked = {
        "density": inputs.density is not None,
        "axisymmetric": settings.axisymmetric,
        "azimuthal_orders": settings.azimuthal_orders,
        "kernel_error": settings.kernel_error,
    }
    for name in (name for name, wanted in asked.items() if wanted and not method.uses_prior):
        able = " or ".join(other.name for other in METHODS.values() if other.uses_prior)
        raise InputError(
            f"`{name}`", f"the method {method.name} cannot use it", f"Use the method {able}, or drop it."
        )
    if inputs.prior is not None and (inputs.density is not None or settings.fit == "each"):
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


def _with_own_models(
    listed: list[Member], members: Members, read: Callable[[xr.Dataset], Models]
) -> list[Member]:
    """Tiles that start elsewhere than the first see another part of the models."""
    header, listed, seen = members.header, list(listed), {}
    for index in members.good:
        shifts = tuple(float(header[f"{d}_offset"][index]) if f"{d}_offset" in header else 0.0 for d in "yx")
        if any(shifts):
            if shifts not in seen:
                moved = {d: header[d] + shift for d, shift in zip("yx", shifts, strict=True)}
                seen[shifts] = read(header.assign_coords(moved)).data
            listed[index] = replace(listed[index], models=seen[shifts])
    return listed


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


def _noise(
    members: Members, given: MapsInput | None, spectra: xr.Dataset | None, forward: Forward, box: Grid
) -> tuple[Noise | None, list[Member]]:
    """The full noise that all members share, if any. One that is `given` comes before the data's own."""
    header, noise, source = members.header, None, "noise"
    if given is not None:
        if members.has_noise(members.good[0]):
            notify(
                "The data's own noise_covariance is not used, but their sigma sets the scale of the "
                "one given."
            )
        first, *others = [given] if isinstance(given, axes.InMemory) else expand(given)
        with opened(first) as raw:
            source = axes.source_of(raw, "noise")
            if has_covariance(raw) and others:
                fault = f"it is the first of {len(others) + 1} noise files, and a run takes one covariance"
                raise InputError(
                    source, fault, "Give one, or put each member's noise_covariance in its own file."
                )
            if has_covariance(raw):
                noise = standard_noise(raw, header, box)
            elif isinstance(raw, xr.Dataset) and axes.find(raw, "noise_power", "signal_power", "kernel"):
                remedy = "Give that or members of pure noise; power spectra go to `spectra`."
                raise InputError(source, "it holds no noise_covariance", remedy)
        pairs = None if noise or channels_of(header).are_maps else vector_pairs(forward)
        noise = noise or noise_from_members(find_members(given, need_sigma=False), header, pairs)
    elif _carry_one_covariance(members):
        read, source = noise_reader(members, members.good[0], header, box), members.names[members.good[0]]
        noise = read() if read else None
    elif is_described(header) and spectra is None and not members.has_noise(members.good[0]):
        noise, source = noise_of(description_of(header, members.source), (box.dy, box.dx)), members.source
    listed = describe_members(members, box, noise, own_noise=noise is None)
    if noise is not None:
        check_scale(noise, np.array([listed[index].sigma for index in members.good]), header, source)
        return noise, listed
    return _covariance_among(spectra, header, box), listed


def _carry_one_covariance(members: Members) -> bool:
    if len(members.paths) > 1 or not members.has_noise(members.good[0]):
        return False
    with opened(members.paths[0] if members.paths else members.covariance) as raw:  # type: ignore[arg-type]
        return len(members) == 1 or not axes.find(
            raw[axes.find(raw, "noise_covariance")].dims, "member", "time"
        )


def _covariance_among(spectra: xr.Dataset | None, header: xr.Dataset, box: Grid) -> FullNoise | None:
    """Spectra are shapes that hold on any pixels, so their covariance is used only where it fits."""
    if spectra is None or not has_covariance(spectra):
        return None
    try:
        return standard_noise(spectra, header, box)
    except InputError as error:
        notify(
            f"{error.args[0]}: {error.args[1]}; using its noise_power, which describes the noise less well."
        )
        return None


def _with_given_prior(problem: Problem, prior: Prior, listed: list[Member]) -> Problem:
    """Use a given prior. Keep its correction of the noise only for data with the sigma it was fitted to."""
    if problem.noise is None and prior.noise_origin in ("white", "cautious"):
        problem = assuming(problem, white=prior.noise_origin == "white")
    fitted, origin = prior.fitted_sigma, problem.noise.origin if problem.noise else "covariance"
    sigma = np.array([member.sigma for member in listed])
    same = fitted is None or (
        fitted.shape[1] == sigma.shape[1]
        and any(
            (np.isclose(sigma, row, rtol=1e-5, atol=0) | ~np.isfinite(row)).all(axis=1).any()
            for row in fitted
        )
    )
    own_noise = problem.noise is not None or any(member.noise for member in listed)
    if not (same and own_noise and origin == prior.noise_origin):
        prior = replace(prior, noise_level=Spectrum.white())
    return replace(problem, prior=prior)


def with_members_read(checked: CheckedInputs, progress: Progress, stay_lazy: bool) -> CheckedInputs:
    """The inputs with their bad members known, and with the noise that the data suggest if none is given."""
    members, problem, listed = checked.members, checked.problem, checked.listed
    if checked.method.needs_noise:
        fault = f"sigma is 0, and the method {checked.method.name} needs it positive"
        remedy = "Give each map's RMS noise, or use the pseudoinverse for noise-free maps."
        silent = [listed[index] for index in members.good if (listed[index].sigma == 0).any()]
        members = members.rejecting(
            {member.index: InputError(member.name, fault, remedy) for member in silent}
        )
    lazy = dask.is_dask_collection(members.sources[members.good[0]]) and stay_lazy
    learns = checked.lacks_prior and checked.method.needs_prior(problem)
    if lazy and not learns and not any(member.noise for member in listed):
        return replace(checked, members=members)
    members, listed = look_at(
        members, listed, problem.window, judge_noise=problem.noise is None, progress=progress
    )
    blind = {index: listed[index].white for index in members.good if not listed[index].noise}
    # A shared prior needs one model of the noise, so it takes the majority's: white or not.
    if problem.noise is None and blind and (learns or len(set(blind.values())) == 1):
        problem = assuming(problem, white=bool(np.mean(list(blind.values())) > 0.5))
    members = check_all_signs(members, listed, problem, progress)
    return replace(checked, members=members, listed=listed, problem=problem)
