"""Reconstruct any number of members into one file, in bounded memory, and lose nothing on the way."""

import json
from collections import defaultdict
from collections.abc import Callable, Container, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from dask import delayed

from daskrecon.campaign import resources
from daskrecon.campaign.graphs import Extra, Key, extras, graphs
from daskrecon.campaign.inputs import Given, Input, Inputs, read_inputs
from daskrecon.campaign.layout import Layout, layout_of
from daskrecon.campaign.members import MapsInput, Members, find_members
from daskrecon.campaign.prior import shared_prior, with_prior
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.provenance import input_digests, input_files, input_names
from daskrecon.campaign.reading import read_faults, reading_inputs
from daskrecon.campaign.writer import Draft, Job, Part, Piece, Writer
from daskrecon.cluster.execution import keep
from daskrecon.errors import InputError, collect_notices, notify
from daskrecon.io.datasets import PathLike, open_dataset, opened
from daskrecon.io.files import expand
from daskrecon.io.save import check_dataset_name, check_output, is_zarr, save
from daskrecon.io.stores import Journal
from daskrecon.numerics.cube import SLAB_BYTES, Cube, slab_depths
from daskrecon.pipeline.solved import Solved
from daskrecon.schema import axes
from daskrecon.schema.operator import operator_dataset
from daskrecon.schema.prior import prior_dataset, standard_prior
from daskrecon.schema.settings import Settings

_CACHED_SLAB_BYTES = 2**22  # is still in the processor's cache when it is written


def run_campaign(
    maps: MapsInput,
    kernels: Input | None,
    output: PathLike,
    *,
    noise: MapsInput | None = None,
    spectra: Input | None = None,
    density: Input | None = None,
    prior: Input | None = None,
    model: Input | None = None,
    save_prior: PathLike | None = None,
    save_operator: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    keep_going: bool = False,
    progress: Progress = no_progress,
    **options: Any,
) -> xr.Dataset:
    """Do what `reconstruct` does, with the same `options`, and write the result as it comes.

    The work runs on the active `distributed.Client`, or else on threads. Give paths rather than
    datasets, and workers read the maps themselves.

    Parameters
    ----------
    kernels
        None for travel times that say how they were measured.
    output
        A NetCDF file, which this process writes, or a ``.zarr`` store, which the workers write. It
        appears only once it is whole; until then the run lives in ``OUTPUT.partial``.
    save_prior
        Where to keep the shared prior of ``optimal``.
    save_operator
        Where to keep the kernels in their factored form. Given as `kernels`, it spares a later run that work.
    resume
        Go on from the members that an interrupted run finished. Inputs and settings must be the same.
    overwrite
        Replace an existing output. Without `resume`, also discard an unfinished run.
    keep_going
        Leave a bad member NaN, with the reason in the variable `failure`, and finish the others.
    progress
        Called with the stage, the number done and the total.

    Returns
    -------
    The result, opened from `output`.
    """
    settings, output = Settings.of(**options), Path(output)
    given = Given(kernels, noise, spectra, density, prior, model)
    paths = [] if isinstance(maps, axes.InMemory) else expand(maps)
    writer = Writer(output, input_files(paths, given), resume=resume, overwrite=overwrite, progress=progress)
    _check_paths(paths, given, settings, output, save_prior, save_operator, overwrite or writer.finished)

    with reading_inputs([]) as notices, ThreadPoolExecutor(1) as idle_core:  # The writer watches the files.
        members = find_members(
            paths or maps, need_sigma=noise is None, keep_going=keep_going, progress=progress
        )
        hashing = idle_core.submit(input_digests, maps, members, given)
        inputs, members = read_inputs(members, given, settings, progress)
        resources.check_memory(inputs, members.source)
        digests = hashing.result()
        layout = layout_of(inputs, members, digests)
        if not writer.is_done(layout, members):
            with writer.draft(layout, members) as draft:
                if draft.kept_prior:
                    with opened(draft.kept_prior) as saved:
                        inputs = replace(inputs, prior=standard_prior(saved, inputs.forward.basis.depth))
                inputs = with_prior(inputs, members, progress)
                resources.check_memory(inputs, members.source)
                layout = layout_of(inputs, members, digests)
                _solve(inputs, members, layout, draft, input_names(maps, given), notices)
        _save_extras(inputs, members, save_prior, save_operator, overwrite)
    return open_dataset(output)


def _save_extras(
    inputs: Inputs, members: Members, prior: PathLike | None, operator: PathLike | None, overwrite: bool
) -> None:
    for path, made in (
        (prior, lambda: prior_dataset(inputs.prior or shared_prior(inputs, members))),
        (operator, lambda: operator_dataset(inputs.forward, members.header, inputs.kernel_warnings)),
    ):
        if path is not None and Path(path).exists() and not overwrite:  # Only a finished run gets this far.
            notify(
                f"{path}: it exists and is left as it is, though it may be of another run. "
                "`overwrite=True` replaces it."
            )
        elif path is not None:
            save(made(), path, overwrite=overwrite)


def check_first_file(maps: list[str], given: Given, settings: Settings) -> None:
    """Catch a slip in the arguments without a cluster, which may take hours to come out of the queue."""
    with collect_notices(muted=True):
        members = find_members(expand(maps)[:1], need_sigma=given.noise is None)
        read_inputs(members.taking([0]), given, settings)  # The others are the workers' to read.


def _check_paths(
    maps: list[str],
    given: Given,
    settings: Settings,
    output: Path | None,
    save_prior: PathLike | None,
    save_operator: PathLike | None,
    overwrite: bool,
) -> None:
    """Refuse what the `Writer` does not: further outputs that cannot be written, and maps out of reach."""
    outputs = [path for path in (output, save_prior, save_operator) if path is not None]
    if settings.compress and output and not is_zarr(output):
        raise InputError(
            output,
            "a compressed NetCDF file would not survive an interrupted run",
            "End the name in .zarr, or drop `compress`.",
        )
    if save_prior is not None and (not settings.method_class.uses_prior or settings.fit == "each"):
        raise InputError(
            save_prior, "there is no shared prior to save", "Use the default method with `fit='shared'`."
        )
    for place, path in enumerate(outputs):
        if Path(path).resolve() in [Path(taken).resolve() for taken in outputs[:place]]:
            raise InputError(path, "two outputs have this name", "Give each a name of its own.")
        if path is not output:
            check_dataset_name(path)
            check_output(path, overwrite=overwrite, inputs=input_files(maps, given))
    resources.check_workers_see(
        list(map(Path, maps[:1] + maps[-1:])), "Put the maps on a disk that all workers share."
    )


def rehearse(
    inputs: Inputs,
    members: Members,
    given: Given,
    output: Path | None,
    save_prior: PathLike | None,
    save_operator: PathLike | None,
    *,
    resume: bool,
    overwrite: bool,
) -> None:
    """Refuse the outputs that `run_campaign` would refuse, and write nothing."""
    paths = members.paths
    writer = output and Writer(output, input_files(paths, given), resume=resume, overwrite=overwrite)
    overwrite = overwrite or bool(writer and writer.finished)
    _check_paths(paths, given, inputs.settings, output, save_prior, save_operator, overwrite)
    if writer:
        digests = input_digests(paths, members, given) if writer.follows_a_run else {}
        writer.rehearse(layout_of(inputs, members, digests), members)


def _solve(
    inputs: Inputs, members: Members, layout: Layout, draft: Draft, files: dict[str, Any], notices: list[str]
) -> None:
    """Write every member that the draft lacks, and seal it."""
    chunks = dict.fromkeys(("draw", "model", "component", "target_depth", "channel"), 1)
    chunks["depth"] = slab_depths(inputs.depths.size, layout.shape("velocity")[2:])
    draft.open(layout, chunks=chunks, prior=prior_dataset(inputs.prior) if inputs.prior else None)
    options: dict[str, Any] = {
        "parts": 1 + len(extras(inputs)),
        "heavy": not (inputs.cell or inputs.plane().is_kept),
    }
    failed: dict[int, InputError] = {}
    for faults in draft.attempt(_jobs(inputs, members, draft), **options):
        failed |= faults
    if failed:
        # A member that cannot be read takes down its batch, and all that share a gain made from it.
        unreadable = read_faults(members, list(failed))
        causes = set(map(str, unreadable.values()))
        draft.reject(
            {index: fault for index, fault in failed.items() if str(fault) not in causes} | unreadable
        )
        if draft.todo:
            draft.fill(_jobs(inputs, members, draft, unreadable), **options)
    _report_doubts(members, draft.journal)
    attributes: dict[str, Any] = {"files": json.dumps(files)}
    if "k_max" in layout.small:
        attributes["k_max"] = min(float(record["k_max"]) for _, record in draft.records())
    draft.seal(notices, attributes)


def _jobs(inputs: Inputs, members: Members, draft: Draft, unreadable: Container[int] = ()) -> Iterator[Job]:
    shapes = {name: draft.layout.shape(name) for name in draft.layout.large}
    pieces = partial(_pieces, shapes, SLAB_BYTES if is_zarr(draft.store.path) else _CACHED_SLAB_BYTES)
    for keys, graph in graphs(inputs, members, draft.todo, hold=keep, unreadable=unreadable):
        carried = [
            {name: members.load_carried(index, name) for name in members.carried if extra is None}
            for index, extra in keys
        ]
        yield [index for index, _ in keys], delayed(partial(_as_parts, pieces, keys))(graph, carried)


def _as_parts(
    pieces: Callable[..., Iterator[Piece]], keys: list[Key], results: list[Solved | Cube], carried: list[Any]
) -> list[Part]:
    parts = []
    for (_, extra), result, maps in zip(keys, results, carried, strict=True):
        part = Part(partial(pieces, extra, result))
        if isinstance(result, Solved):
            doubts = {int(flag): text for flag, text in result.doubts.items()}
            part = replace(part, record=result.record | maps, doubts=doubts)
        parts.append(part)
    return parts


def _pieces(
    shapes: dict[str, tuple[int, ...]], slab_bytes: int, extra: Extra | None, result: Solved | Cube
) -> Iterator[Piece]:
    """A member's large variables, which have these `shapes`, or else one of its further cubes."""
    name, lead = ("velocity", ()) if extra is None else (extra[0], (extra[1],))
    for component, depths, slab in (result.cube if isinstance(result, Solved) else result).slabs(slab_bytes):
        yield name, (*lead, component, depths), slab
    for name, values in result.arrays.items() if isinstance(result, Solved) else ():
        yield from ((name, (index,), piece) for index, piece in enumerate(values.reshape(shapes[name])))


def _report_doubts(members: Members, journal: Journal) -> None:
    """Say each kind of doubt once, in the words of the first member that has it."""
    kinds: dict[int, list[int]] = defaultdict(list)
    for index, entry in sorted(journal.entries.items()):
        for flag in entry.doubts:
            kinds[flag].append(index)
    for flag, (first, *others) in sorted(kinds.items()):
        more = f" (the variable doubts shows {len(others)} more members with this fault)" if others else ""
        who = f"{members.names[first]}{more}: "
        notify(("" if members.single else who) + journal.entries[first].doubts[flag])
