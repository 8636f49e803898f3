"""What each command does, from files to files.

A workflow takes its command's arguments in order and its options as keywords, with `output=` for
`-o`. It writes the same files, prints nothing, and returns the result. Where the command would exit
with 2 it raises a `CloudregError`; where it would exit with 3, the result says why.
"""

from typing import TYPE_CHECKING

from cloudreg_kernels.core.lazy import exports

if TYPE_CHECKING:
    from cloudreg.workflows.adjusting import adjust
    from cloudreg.workflows.applying import MovedFile, apply
    from cloudreg.workflows.finding_targets import TargetList, targets
    from cloudreg.workflows.fitting import ReportedFit, fit
    from cloudreg.workflows.registering.command import register
    from cloudreg.workflows.registering.saving import SavedSurvey

__all__ = [
    "MovedFile",
    "ReportedFit",
    "SavedSurvey",
    "TargetList",
    "adjust",
    "apply",
    "fit",
    "register",
    "targets",
]

__getattr__, __dir__ = exports(
    __name__,
    MovedFile="cloudreg.workflows.applying",
    ReportedFit="cloudreg.workflows.fitting",
    SavedSurvey="cloudreg.workflows.registering.saving",
    TargetList="cloudreg.workflows.finding_targets",
    adjust="cloudreg.workflows.adjusting",
    apply="cloudreg.workflows.applying",
    fit="cloudreg.workflows.fitting",
    register="cloudreg.workflows.registering.command",
    targets="cloudreg.workflows.finding_targets",
)
