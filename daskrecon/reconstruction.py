"""From maps or travel times to a flow cube. Start reading here.

    read and check, fit the prior C(k)        campaign/inputs.py, campaign/prior.py
    transfer matrix A(k) and gain G(k)        pipeline/build.py
    transform, x = G y, transform back        pipeline/apply.py

`campaign/graphs.py` takes the last two steps for every member, here and in `run_campaign`.
"""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskrecon.campaign.inputs import Given, Input, Inputs, check_members
from daskrecon.campaign.inspection import estimator_for, member_of, read_and_fit
from daskrecon.campaign.lazy_result import lazy_result
from daskrecon.campaign.members import MapsInput, Members, find_members
from daskrecon.campaign.noise import with_sigma
from daskrecon.campaign.progress import no_progress
from daskrecon.campaign.provenance import digest, input_digests, input_files, maps_digests
from daskrecon.campaign.reading import reading_inputs
from daskrecon.campaign.sharing import Group
from daskrecon.cluster.execution import opaque, task
from daskrecon.errors import InputError, notify
from daskrecon.io.datasets import open_dataset
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.prior.shapes import Shapes
from daskrecon.pipeline import matrices
from daskrecon.pipeline.build import build
from daskrecon.schema.estimator import channel_names, check_member, estimator_dataset, read_estimator
from daskrecon.schema.prior import prior_dataset
from daskrecon.schema.settings import Settings


def reconstruct(
    maps: MapsInput,
    kernels: Input | None = None,
    *,
    method: str = Settings.method,
    noise: MapsInput | None = None,
    spectra: Input | None = None,
    density: Input | None = None,
    prior: Input | None = None,
    model: Input | None = None,
    axisymmetric: bool = Settings.axisymmetric,
    azimuthal_orders: int = Settings.azimuthal_orders,
    kernel_error: float | None = None,
    depths: ArrayLike | None = None,
    realisations: int = Settings.realisations,
    seed: int = Settings.seed,
    draws: int = Settings.draws,
    residuals: bool = Settings.residuals,
    fit: str = Settings.fit,
    exact_gains: bool = Settings.exact_gains,
    compress: float = Settings.compress,
    balance: float | None = None,
    epsilon: float | None = None,
    fraction: float | None = None,
    rcond: float | None = None,
    chunks: dict[str, int] | None = None,
    **parameters: float | None,
) -> xr.Dataset:
    """Turn tomographic maps or travel times into a regular 3D flow cube, with its noise and resolution.

    Parameters
    ----------
    maps, kernels
        Datasets or paths, as in ``docs/formats.md``. `maps` may also be a pattern or a list of paths.
        Travel times that say how they were measured, as those of `measure` do, need no `kernels` or `noise`.
    method
        ``optimal``, ``wiener``, ``regularised``, ``cutoff``, ``lstsq``, ``rls``, ``sola`` or ``interpolate``.
    noise
        The noise of the maps: a `noise_covariance`, or members of pure noise from which to estimate it.
        Each member's `sigma` sets its scale. Without it, the maps' own `noise_covariance` is used; without
        that, `spectra`; and else white noise, or a cautious guess if the maps show that theirs is not white.
    spectra
        Power spectra of signal and noise, and the correlation of the noise between maps.
    density
        A density against depth, or ``"model-s"``: lets ``optimal`` use mass conservation.
    prior
        The flow's covariance, from `fit_prior`. It is used as it is, which makes ``optimal`` linear.
    model
        One flow or several, on grids of their own. The result shows each as it would reconstruct it, in
        `model_velocity`, and gives its misfit to the data, in `model_chi_square`.
    axisymmetric
        Whether the data hold one cell at x = y = 0, such as an average supergranule. Then `error` varies with
        radius, and the result has the cell's profiles in radius and depth, its peak flows, and the data's
        means over circles. The cell fits priors of its own, and takes only the shapes of a given `prior`.
    azimuthal_orders
        As `axisymmetric`, for a cell that need not be round: the highest order m, up to 6, of its variation
        as cos mφ and sin mφ. The result also has the strength and the place of its peak divergence.
    kernel_error
        The share, from 0 to 1, by which the kernels may be wrong. The cube and `error` allow for it.
        By default it is 0 for `kernels` that are given, and else the share that the travel times state.
    depths
        The depths of the result, in Mm. By default the multiples of 0.2 Mm within the kernels' range.
    realisations, seed
        The number of realisations in the Monte-Carlo `noise`, and the seed of those and of the draws.
        A seed gives the same result for any chunks and workers.
    draws
        How many `velocity_draws` to add: samples of the posterior for ``optimal``, and else the
        cube plus a realisation of its noise.
    residuals
        Whether to add the `residual` maps.
    fit
        Whether several sets of maps, or members, have one ``shared`` prior or ``each`` its own.
    exact_gains
        Give every member the gain of its own `sigma`. By default, members of similar noise may share one,
        at a cost of under 1% in their error; `noise_class` tells which do.
    compress
        Round `velocity`, with an RMS error of up to about this share of its `noise`, so that a Zarr store
        of it is several times smaller. Its derivatives in depth suffer more.
    balance, epsilon, fraction, rcond
        The parameters of ``wiener`` (1000), ``regularised`` (1e4 Mm s² m⁻²), ``cutoff`` (0.2) and
        the pseudoinverse; see ``docs/method.md``.
    parameters
        The parameters of ``rls`` and ``sola``, named as their flags are: `damping`, `wanted_noise`,
        `target_width`, `target_thickness` and `cross_talk_penalty`.
    chunks
        Wavevectors in one task along ``k_y`` and ``k_x``.

    Returns
    -------
    A lazy dataset with ``velocity([member,] component, depth, y, x)`` in m s⁻¹. Depth is positive
    downward and the z velocity upward.

    Notes
    -----
    For each horizontal wavevector the maps are ``y = A x + n``, and the estimate of the flow x is
    ``G y`` with the method's gain G (Švanda & Kozoň, Eqs. 8 and 14). `build_estimator` and
    `apply_estimator` take these two steps apart.

    The inputs are checked and the prior is fitted at once, because they decide the graph. Maps that are
    Dask arrays are read at once only for a prior. All else waits for ``compute()``, which also raises the
    warnings that depend on the cube; they are kept in the variable `doubts`.
    """
    options = {name: value for name, value in locals().items() if name not in ("maps", "parameters")}
    given = Given.taken_from(options)
    inputs, members, notices = read_and_fit(maps, given, Settings.of(**options, **parameters))
    return lazy_result(inputs, members, input_digests(maps, members, given), notices)


def build_estimator(
    maps: MapsInput,
    kernels: Input | None = None,
    *,
    noise: MapsInput | None = None,
    spectra: Input | None = None,
    density: Input | None = None,
    prior: Input | None = None,
    member: object = None,
    **options: Any,
) -> xr.Dataset:
    """The estimator of `reconstruct` for one member's own `sigma`, to inspect, change and store.

    Parameters
    ----------
    maps, kernels, noise, spectra, density, prior, options
        As for `reconstruct`.
    member
        The label of the member whose noise the gain is made for. By default it is the one of median `sigma`.

    Returns
    -------
    A dataset of numbers, which `save` can write to a Zarr store. `transfer` is A(k) and `gain` is G(k). They
    are lazy, chunked over `k_y` and `k_x`, and hold the half plane k_x ≥ 0 as far as the gain reaches. Both
    are factored in depth: ``xarray.dot(gain, profiles, dim="profile")`` is the gain at each `depth`, and
    ``xarray.dot(transfer, kernel_profiles, dim="coefficient")`` is A at each `kernel_depth`. The other
    variables hold the kernels, the noise and the prior, from which edges are filled and errors follow.
    """
    inputs, members, notices = read_and_fit(
        maps, Given(kernels, noise, spectra, density, prior), Settings.of(**options)
    )
    median = members.listed[np.argsort([np.median(one.sigma) for one in members.listed])[len(members) // 2]]
    chosen = median if member is None else member_of(members, member)
    estimator = estimator_for(inputs, members, Group(chosen, [chosen]))
    method, plane = estimator.method.compute(), estimator.plane  # type: ignore[attr-defined]
    transfer, gain = matrices.transfer_and_gain(opaque(method), plane, task)
    return estimator_dataset(method, transfer, gain, members.header, inputs.settings, inputs.density, notices)


def apply_estimator(estimator: Input, maps: MapsInput) -> xr.Dataset:
    """Turn maps or travel times into a cube, with the gain that `estimator` holds.

    Parameters
    ----------
    estimator
        What `build_estimator` gave, or the path of its store. Its `gain` may have been changed.
    maps
        Any data with the grid that it was built for, as `reconstruct` takes them. Its channels are found by
        their labels, and must have been measured in the same way.

    Returns
    -------
    The lazy result of `reconstruct`. Its noise, kernels and error are those of this gain, and of each
    member's own `sigma`.
    """
    stored = estimator if isinstance(estimator, xr.Dataset) else open_dataset(estimator, chunks={})
    with reading_inputs([estimator, *input_files(maps, Given())]) as notices:
        found = find_members(maps, need_sigma=False)
        if (members := found.with_channels(channel_names(stored))) is None:
            fault = "it lacks channels that the estimator was built for"
            raise InputError(found.source, fault, "Build an estimator from these data.")
        method, transfer, gain, settings = read_estimator(stored, members.header, members.source)
        inputs, members = _checked_for(method, settings, stored, members)
    built = build(
        opaque(method),  # type: ignore[arg-type]
        plane := inputs.plane(),
        fills=not inputs.periodic or any(member.gapped for member in members.listed),
        shared=any(not np.array_equal(member.sigma, method.declared.sigma) for member in members.listed),
        realisations=settings.realisations,
        seed=settings.seed,
        given=matrices.into_blocks(plane, transfer, gain, task),
        run=task,
    )
    return lazy_result(
        inputs, members, {"estimator": digest(stored)} | maps_digests(maps, members), notices, built
    )


def _checked_for(
    method: Method, settings: Settings, stored: xr.Dataset, members: Members
) -> tuple[Inputs, Members]:
    """Hold the members against an estimator's own kernels and noise, as `reconstruct` would."""
    inputs = Inputs(
        settings=settings,
        channels=method.channels,
        window=method.window,
        box=method.box,
        forward=method.forward,
        noise=method.declared,
        shapes=method.prior.shapes if method.prior else Shapes.for_kernels(method.forward),
        prior=method.prior,
        density=stored["density"].variable.compute() if "density" in stored else None,
    )
    if any(member.noise for member in members.listed):
        notify("The data's own noise_covariance gives their sigma, but the estimator's gives its shape.")
    inputs, members = check_members(
        inputs, with_sigma(members, method.declared.sigma, keep_own_noise=True), no_progress
    )
    for member in members.listed:
        check_member(method, member.sigma, member.gapped, member.name)
    if coloured := [member.name for member in members.listed if not member.white]:
        notify(
            f"{coloured[0]}: its noise is not white, as the estimator takes it to be, "
            "so its errors are too small."
        )
    return inputs, members


def fit_prior(
    maps: MapsInput,
    kernels: Input | None = None,
    *,
    noise: MapsInput | None = None,
    spectra: Input | None = None,
    density: Input | None = None,
) -> xr.Dataset:
    """Learn the covariance of the flow from the maps, as `reconstruct` does for ``optimal``.

    Parameters
    ----------
    maps, kernels, noise, spectra, density
        As for `reconstruct`.

    Returns
    -------
    The prior. Its ``power(k, direction, depth)`` is the spectral density P in m² s⁻² Mm² of the flow along k,
    across k and upward, so that the variance at a depth is ``∫ P k dk / 2π``. Keep it with `save`,
    and give it back as ``prior``.
    """
    prior = read_and_fit(maps, Given(kernels, noise, spectra, density), Settings())[0].prior
    assert prior is not None
    return prior_dataset(prior)
