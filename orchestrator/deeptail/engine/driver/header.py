"""The header of a run: the attributes of its ``inputs.zarr``, which never change."""

import shlex
import uuid
from dataclasses import dataclass
from typing import Self

from deeptail.engine.driver.hooks import Hooks
from deeptail.engine.settings import Settings
from deeptail.engine.study import Provenance, Study
from deeptail.engine.user_code.labels import own_parts
from deeptail.engine.worker.versions import versions
from deeptail_storage.errors import InputError
from deeptail_storage.records import Json, from_json
from deeptail_storage.runs.paths import Place, absolute
from deeptail_storage.runs.run_folder import RunFolder


@dataclass(frozen=True, kw_only=True)
class Header:
    identity: str  # a random name for the run, which its checkpoints repeat
    scan: str  # the kind of its study
    hypotheses: int
    # These three are as they were at the start. A checkpoint has them as they are now.
    settings: dict[str, Json]
    folder: str
    versions: dict[str, str]
    study: Provenance
    # The identities of the runs whose draws this one starts with, after ``merge`` or ``decide``.
    merged: list[str] | None = None
    decided: str | None = None

    @classmethod
    def new(cls, folder: RunFolder, study: Study, settings: Settings) -> Self:
        return cls(
            identity=uuid.uuid4().hex,
            scan=study.kind,
            hypotheses=len(study.rows),
            settings=settings.to_json(),
            folder=absolute(folder.path),
            versions=versions(),
            study=study.provenance,
        )

    @classmethod
    def read(cls, folder: RunFolder) -> Self:
        """Read the header alone, without any array."""
        return from_json(cls, folder.read_inputs(lambda name: False).attributes)

    @property
    def derived_by(self) -> str | None:
        """The command that made this run from the draws of others, if one did."""
        return "decide" if self.decided else "merge" if self.merged else None

    @property
    def own_parts(self) -> list[str]:
        """What the run needs of a user's Python code, in words."""
        return own_parts({"scan": self.scan, "scan_settings": self.study.settings, **self.settings})

    def refuse_if_outdated(self, path: Place) -> None:
        """Raise `InputError` if the run's null has been corrected since it began."""
        if self.study.outdated:
            raise InputError(
                f"{path}: cannot go on, because {self.study.outdated}. To start anew, run the scan's command with "
                f"another output folder. This one stays as it is, and `deeptail report {shlex.quote(str(path))}`, "
                "status and decide still read it"
            )


def read_study(folder: RunFolder, hooks: Hooks) -> tuple[Header, Study]:
    """Read all of ``inputs.zarr``. The study's genotypes are where they were when the run began."""
    arrays, stored = folder.read_inputs()
    header = from_json(Header, stored)
    return header, hooks.restore_study(header.scan, arrays, stored["study"])
