"""Take a run through all that could refuse it, short of the solve, and write nothing."""

from dataclasses import replace
from pathlib import Path

from daskrecon.campaign import resources
from daskrecon.campaign.checks import CheckedInputs, Inputs
from daskrecon.campaign.layout import layout_of
from daskrecon.campaign.progress import Progress
from daskrecon.campaign.provenance import input_digests
from daskrecon.campaign.run import is_done, resumable_identity
from daskrecon.campaign.shared_prior import shared_prior
from daskrecon.campaign.workspace import Workspace


def with_prior(checked: CheckedInputs, progress: Progress, *, keep_going: bool) -> CheckedInputs:
    """The inputs with their prior, whose fit is what finds a sigma of 0 that is false."""
    replace(checked.members, keep_going=keep_going).rejecting({})
    resources.check_memory(checked)
    if checked.needs_shared_prior:
        progress("fitting the prior", 0, 1)
        checked = checked.with_prior(shared_prior(checked))
        resources.check_memory(checked)
    return checked


def check_room(
    checked: CheckedInputs, inputs: Inputs, output: Path, *, finished: bool, resume: bool, overwrite: bool
) -> None:
    """Whether the result fits on its disk, and agrees with what an earlier run has left there."""
    workspace = Workspace(output)
    workspace.check_ours()
    workspace.check_free(resume=resume, overwrite=overwrite)
    if not (finished or (resume and workspace.has_results)):
        resources.check_disk(layout_of(checked, {}), output, len(checked.members))
        return
    digests = input_digests(checked.members.paths, checked.members, inputs)
    if finished:
        is_done(output, checked, digests, overwrite)
    else:
        workspace.resume(resumable_identity(checked, digests))
