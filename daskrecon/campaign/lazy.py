"""The lazy interface: labelled datasets in, a labelled dataset out."""

import json
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask import delayed
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from daskrecon.campaign.batches import batches, extra_cube, extras, groups, lazy_solver, own_prior, solve
from daskrecon.campaign.layout import Layout, layout_of
from daskrecon.campaign.learning import shared_prior
from daskrecon.campaign.members import MapsInput, find_members, opaque
from daskrecon.campaign.plan import Input, Inputs, Plan, make_plan
from daskrecon.campaign.provenance import input_digests
from daskrecon.cluster.execution import single_threaded_blas, stream
from daskrecon.errors import collect_notices, notify
from daskrecon.numerics.cube import slab_places
from daskrecon.numerics.doubts import Doubt
from daskrecon.numerics.prior.covariance import Prior
from daskrecon.pipeline.steps import Solved
from daskrecon.schema.doubts import NOISE_ASSUMED
from daskrecon.schema.prior import prior_dataset
from daskrecon.schema.settings import Settings


def reconstruct(
    maps: MapsInput,
    kernels: Input | None = None,
    *,
    method: str = "optimal",
    noise: MapsInput | None = None,
    spectra: Input | None = None,
    density: Input | None = None,
    prior: Input | None = None,
    model: Input | None = None,
    axisymmetric: bool = False,
    kernel_error: float | None = None,
    depths: ArrayLike | None = None,
    realisations: int = 32,
    seed: int = 0,
    draws: int = 0,
    residuals: bool = False,
    fit: str = "shared",
    compress: float = 0.0,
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
        radius, and the result has the cell's profiles in radius and depth, and its peak flows.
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
    ``G y`` with the method's gain G.

    The inputs are checked and the prior is fitted at once, because they decide the graph. Maps that are
    Dask arrays are read at once only for a prior. All else waits for ``compute()``, which also raises the
    warnings that depend on the cube; they are kept in the variable `doubts`.
    """
    settings = Settings.of(
        method=method,
        axisymmetric=axisymmetric,
        kernel_error=kernel_error,
        depths=depths,
        realisations=realisations,
        seed=seed,
        draws=draws,
        residuals=residuals,
        fit=fit,
        compress=compress,
        balance=balance,
        epsilon=epsilon,
        fraction=fraction,
        rcond=rcond,
        chunks=chunks,
        **parameters,
    )
    inputs = Inputs(kernels, noise, spectra, density, prior, model)
    with collect_notices() as notices:
        plan = lazy_plan(maps, inputs, settings)
        if _is_cautious(plan):
            notify(NOISE_ASSUMED)
    return result_of(plan, input_digests(maps, plan.members, inputs), notices)


def _is_cautious(plan: Plan) -> bool:
    return plan.problem.noise is not None and plan.problem.noise.origin == "cautious"


def result_of(plan: Plan, digests: dict[str, str], notices: list[str]) -> xr.Dataset:
    """The lazy result of a plan that has its shared prior."""
    layout, members, settings, shared = (
        layout_of(plan, digests),
        plan.members,
        plan.settings,
        opaque(plan.problem),
    )
    priors, pieces = _own_priors(plan, shared), {}
    for group in groups(plan, members.good):
        solver = lazy_solver(plan, shared, group[0], priors.get(group[0].index))
        for batch in batches(plan.problem, group):
            sources = [members.sources[member.index] for member in batch]
            solved = solve(batch, settings.residuals, solver, *sources)
            for place, (member, source) in enumerate(zip(batch, sources, strict=True)):
                further = [(extra[0], extra_cube(member, extra, solver, source)[0]) for extra in extras(plan)]
                warned = delayed(_warn)(solved[place], member.name, _is_cautious(plan))
                pieces[member.index] = _lazy_member(plan, layout, member.index, warned, further)

    result = layout.skeleton.copy()
    for name, spec in (layout.large | layout.small).items():
        result[name] = (("member", *spec.dims), da.stack([pieces[i][name] for i in members.good]), spec.attrs)
    if priors:
        result.attrs["k_max"] = min(own.k_max for own in priors.values())
    result.attrs["warnings"] = json.dumps(notices)
    return result.isel(member=0).drop_vars("member") if members.single else result


def fit_prior(
    maps: MapsInput,
    kernels: Input | None = None,
    *,
    noise: MapsInput | None = None,
    spectra: Input | None = None,
    density: Input | None = None,
) -> xr.Dataset:
    """Learn the covariance of the flow from the maps, as `reconstruct` does for ``optimal``.

    Its ``power(k, direction, depth)`` is the spectral density P in m² s⁻² Mm² of the flow along k,
    across k and upward, so that the variance at a depth is ``∫ P k dk / 2π``. Keep it with `save`,
    and give it back as ``prior``.
    """
    prior = lazy_plan(maps, Inputs(kernels, noise, spectra, density), Settings()).problem.prior
    assert prior is not None
    return prior_dataset(prior)


def lazy_plan(maps: MapsInput, inputs: Inputs, settings: Settings) -> Plan:
    """The plan, with its shared prior fitted if it needs one."""
    with single_threaded_blas():
        plan = make_plan(
            find_members(maps, need_sigma=inputs.noise is None), inputs, settings, stay_lazy=True
        )
        return plan.with_prior(shared_prior(plan)) if plan.needs_shared_prior else plan


def _own_priors(plan: Plan, problem: Delayed) -> dict[int, Prior]:
    """The prior of each member that fits its own. The attribute `k_max` cannot wait for them."""
    if plan.problem.prior or not plan.problem.method.uses_prior:
        return {}
    good = plan.members.good
    return dict(
        zip(good, stream((own_prior(plan, problem, plan.listed[i]) for i in good), ordered=True), strict=True)
    )


def _warn(solved: Solved, name: str, noise_is_said: bool) -> Solved:
    for doubt, message in solved.doubts.items():
        if not (noise_is_said and doubt == Doubt.noise_assumed):
            notify(f"{name}: {message}")
    return solved


def _lazy_member(
    plan: Plan, layout: Layout, index: int, solved: Delayed, further: list[tuple[str, Delayed]]
) -> dict[str, da.Array]:
    record, specs = solved.record, layout.large | layout.small

    def wrap(value: Delayed, name: str) -> da.Array:
        shape, dtype = layout.shape(name), specs[name].dtype
        return da.from_delayed(delayed(_shaped)(value, shape, dtype), shape, dtype)

    def cube_of(cube: Delayed) -> da.Array:
        window = plan.problem.window.shape
        slabs = [
            da.from_delayed(cube.slab(component, depths), (depths.stop - depths.start, *window), np.float32)
            for component, depths in slab_places(plan.problem.depths.size, window)
        ]
        step = len(slabs) // 3
        return da.stack([da.concatenate(slabs[c * step : (c + 1) * step]) for c in range(3)])

    arrays = {
        name: wrap(plan.members.load_mask(index) if name == "mask" else record[name], name)
        for name in layout.small
    }
    arrays["velocity"] = cube_of(solved.cube)
    for name in layout.large.keys() - arrays.keys():
        cubes = [cube_of(cube) for variable, cube in further if variable == name]
        arrays[name] = da.stack(cubes) if cubes else wrap(solved.arrays[name], name)
    return arrays


def _shaped(values: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    return np.asarray(values, dtype).reshape(shape)
