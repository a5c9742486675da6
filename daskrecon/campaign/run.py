"""Reconstruct any number of members into one file, in bounded memory, and lose nothing on the way."""

import hashlib
import json
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

import xarray as xr

from daskrecon import __version__
from daskrecon.campaign import resources, writing
from daskrecon.campaign.checks import CheckedInputs, Input, Inputs, check_inputs
from daskrecon.campaign.graphs import extras, graphs
from daskrecon.campaign.layout import Layout, choices, layout_of
from daskrecon.campaign.members import MapsInput, Members, check_unchanged, close_files, find_members
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.provenance import input_digests, input_names, versions_of
from daskrecon.campaign.shared_prior import shared_prior
from daskrecon.campaign.workspace import Workspace, check_same_run, claim, partial_folder
from daskrecon.cluster.execution import keep, outcomes, single_threaded_blas
from daskrecon.errors import InputError, collect_notices, notify
from daskrecon.io.datasets import PathLike, files_of, open_dataset, opened
from daskrecon.io.journal import Journal
from daskrecon.io.paths import expand
from daskrecon.io.save import check_dataset_name, check_output, is_zarr, save
from daskrecon.io.stores import Store, store_at
from daskrecon.numerics.methods import METHODS
from daskrecon.pipeline.sizes import fits_in_memory
from daskrecon.schema import axes
from daskrecon.schema.operator import operator_dataset
from daskrecon.schema.prior import prior_dataset, standard_prior
from daskrecon.schema.settings import Settings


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
    inputs = Inputs(kernels, noise, spectra, density, prior, model)
    paths = [] if isinstance(maps, axes.InMemory) else expand(maps)
    finished = check_paths(
        paths, inputs, settings, output, save_prior, save_operator, resume=resume, overwrite=overwrite
    )

    try:
        with single_threaded_blas(), collect_notices() as notices, ThreadPoolExecutor(1) as idle_core:
            versions = versions_of(paths, inputs)
            members = find_members(
                paths or maps, need_sigma=noise is None, keep_going=keep_going, progress=progress
            )
            hashing = idle_core.submit(input_digests, maps, members, inputs)
            checked = check_inputs(members, inputs, settings, progress)
            resources.check_memory(checked)
            digests = hashing.result()
            for file, version in versions.items():
                check_unchanged(file, version)
            if not (finished and is_done(output, checked, digests, overwrite)):
                with claim(output, resume=resume, overwrite=overwrite) as workspace:
                    checked = _run(
                        checked, digests, input_names(maps, inputs), workspace, notices, resume, progress
                    )
                    # A file is checked whenever a member is read from it, but a store is many files.
                    for file in (file for path in paths if Path(path).is_dir() for file in files_of(path)):
                        check_unchanged(file, versions.get(file, (0, 0)))
                    workspace.publish(overwrite=overwrite)
            _save_extras(checked, save_prior, save_operator, overwrite)
    finally:
        close_files()
    return open_dataset(output)


def _save_extras(
    checked: CheckedInputs, prior: PathLike | None, operator: PathLike | None, overwrite: bool
) -> None:
    problem = checked.problem
    for path, made in (
        (prior, lambda: prior_dataset(problem.prior or shared_prior(checked))),
        (
            operator,
            lambda: operator_dataset(
                problem.forward, checked.members.header, problem.assumed_kernels, checked.kernel_warnings
            ),
        ),
    ):
        if path is not None and Path(path).exists() and not overwrite:  # Only a finished run gets this far.
            notify(
                f"{path}: it exists and is left as it is, though it may be of another run. "
                "`overwrite=True` replaces it."
            )
        elif path is not None:
            save(made(), path, overwrite=overwrite)


def check_first_file(maps: list[str], kernels: Input | None, **options: Any) -> None:
    """Catch a slip in the arguments without a cluster, which may take hours to come out of the queue."""
    inputs = Inputs(
        kernels, *(options.pop(role, None) for role in ("noise", "spectra", "density", "prior", "model"))
    )
    with collect_notices(muted=True):
        check_inputs(
            find_members(expand(maps)[:1], need_sigma=inputs.noise is None), inputs, Settings.of(**options)
        )


def check_paths(
    maps: list[str],
    inputs: Inputs,
    settings: Settings,
    output: Path | None,
    save_prior: PathLike | None,
    save_operator: PathLike | None,
    *,
    resume: bool,
    overwrite: bool,
) -> bool:
    """Refuse what cannot be written or reached. Return whether the run to `resume` has finished already."""
    finished = bool(resume and output and output.exists() and not partial_folder(output).exists())
    outputs = [path for path in (output, save_prior, save_operator) if path is not None]
    if settings.compress and output and not is_zarr(output):
        raise InputError(
            output,
            "a compressed NetCDF file would not survive an interrupted run",
            "End the name in .zarr, or drop `compress`.",
        )
    if save_prior is not None and (not METHODS[settings.method].uses_prior or settings.fit == "each"):
        raise InputError(
            save_prior, "there is no shared prior to save", "Use the default method with `fit='shared'`."
        )
    for place, path in enumerate(outputs):
        if Path(path).resolve() in [Path(taken).resolve() for taken in outputs[:place]]:
            raise InputError(path, "two outputs have this name", "Give each a name of its own.")
        check_dataset_name(path)
        check_output(path, overwrite=overwrite or finished, inputs=[*maps, *inputs.given.values()])
    resources.check_workers_see(
        list(map(Path, maps[:1] + maps[-1:])), "Put the maps on a disk that all workers share."
    )
    return finished


def _identity(digests: dict[str, str], settings: dict[str, Any], labels: Any) -> dict[str, Any]:
    """What must be the same for a run to go on. Finished members are known by position, hence the labels."""
    listed = hashlib.sha256(json.dumps([str(label) for label in labels]).encode()).hexdigest()
    return (
        {role: one for role, one in digests.items() if ":" not in role} | settings | {"member labels": listed}
    )


def _identity_of(checked: CheckedInputs, digests: dict[str, str]) -> dict[str, Any]:
    return _identity(
        digests, choices(checked), [] if checked.members.single else checked.members.header["member"].values
    )


def resumable_identity(checked: CheckedInputs, digests: dict[str, str]) -> dict[str, Any]:
    return {**_identity_of(checked, digests), "version of daskrecon": __version__}


def is_done(output: Path, checked: CheckedInputs, digests: dict[str, str], overwrite: bool) -> bool:
    """A job that is queued again after it finished has nothing to do."""
    with opened(output) as result:
        stored, settings = (json.loads(result.attrs.get(name, "{}")) for name in ("inputs", "settings"))
        before = _identity(stored, settings, result["member"].values if "member" in result.dims else [])
    if not overwrite:
        check_same_run(before, _identity_of(checked, digests), output)
    return before == _identity_of(checked, digests)


def _run(
    checked: CheckedInputs,
    digests: dict[str, str],
    files: dict[str, Any],
    workspace: Workspace,
    notices: list[str],
    resume: bool,
    progress: Progress,
) -> CheckedInputs:
    """Fill the workspace's draft, and return the inputs with their prior."""
    identity = resumable_identity(checked, digests)
    resuming = resume and workspace.has_results
    if resuming:
        workspace.resume(identity)
        if workspace.prior.exists():
            with opened(workspace.prior) as saved:
                checked = checked.with_prior(standard_prior(saved, checked.problem.forward.basis.depth))
    else:
        resources.check_disk(layout_of(checked, digests), workspace.output, len(checked.members))
        if checked.needs_shared_prior:
            progress("fitting the prior", 0, 1)
            checked = checked.with_prior(shared_prior(checked))
            resources.check_memory(checked)
        workspace.start()
        if checked.problem.prior:
            save(prior_dataset(checked.problem.prior), workspace.prior)

    layout, store = layout_of(checked, digests), store_at(workspace.draft, checked.members.single)
    with closing(store):
        journal = Journal(workspace.journal, writing.record_dtype(layout))
        if resuming:
            _verify(store, layout, journal, progress)
            resources.check_disk(layout, workspace.output, len(checked.members) - len(journal.entries))
        else:
            writing.lay_out(store, layout)
            workspace.commit(identity)
        if is_zarr(workspace.output):
            resources.check_workers_see(
                [workspace.draft / ".zgroup"],
                "Write Zarr to a shared disk, or write NetCDF.",
                workspace.output,
            )
        members = _solve_all(checked, layout, store, journal, progress)
        writing.write_records(store, layout, journal)
        _report(members, journal)
        failures = [str(members.faults.get(m, "")) for m in range(len(members))]
        attributes: dict[str, Any] = {"warnings": json.dumps(notices), "files": json.dumps(files)}
        if "k_max" in layout.small:
            attributes["k_max"] = min(float(journal.record(m)["k_max"]) for m in journal.entries)
        store.seal(attributes, failures if members.keep_going and not members.single else None)
    return checked


def _verify(store: Store, layout: Layout, journal: Journal, progress: Progress) -> None:
    """After a crash of the machine the journal may be ahead of the data, so read the data back."""
    listed = list(journal.entries)
    for done, member in enumerate(listed, 1):
        try:
            intact = writing.stored_checksum(store, layout, member) == journal.entries[member].checksum
        except (ValueError, RuntimeError):  # a chunk that was cut short
            intact = False
        if not intact:
            del journal.entries[member]
        progress("checking finished members", done, len(listed))


def _solve_all(
    checked: CheckedInputs, layout: Layout, store: Store, journal: Journal, progress: Progress
) -> Members:
    """Write every member that the journal lacks, and return the members with the faults that came up."""
    members, shapes = checked.members, {name: layout.shape(name) for name in layout.large}
    todo = [index for index in members.good if index not in journal.entries]
    pending: dict[int, writing.Written] = {}
    progress("members", len(members) - len(todo), len(members))
    jobs = writing.delivering(graphs(checked, todo, hold=keep), members, store, shapes)
    with closing(outcomes(jobs, heavy=not fits_in_memory(checked.problem, checked.method))) as finished:
        for keys, result in finished:
            try:
                parts = list(result())
            except InputError as fault:
                members = members.rejecting({index: fault for index, _ in keys})
                continue
            del result
            for index, extra in keys:
                written = parts.pop(0)
                if not isinstance(written, writing.Written):
                    written = writing.write_part(store, index, extra, written, shapes)
                pending[index] = pending[index] + written if index in pending else written
                if pending[index].parts > len(extras(checked)):
                    store.flush()
                    whole = pending.pop(index)
                    journal.append(index, whole.checksum, whole.doubts, whole.record)
                    progress("members", len(journal.entries) + len(members.faults), len(members))
    return members


def _report(members: Members, journal: Journal) -> None:
    """Say each kind of doubt once, in the words of the first member that has it."""
    kinds: dict[int, list[int]] = defaultdict(list)
    for index, entry in sorted(journal.entries.items()):
        for flag in entry.doubts:
            kinds[flag].append(index)
    for flag, (first, *others) in sorted(kinds.items()):
        more = f" (the variable doubts shows {len(others)} more members with this fault)" if others else ""
        who = f"{members.names[first]}{more}: "
        notify(("" if members.single else who) + journal.entries[first].doubts[flag])
    if members.faults:
        notify(
            f"{len(members.faults)} of {len(members)} members failed (see failure), first "
            f"{members.faults[min(members.faults)]}"
        )
