"""A sweep's folder: which study it belongs to, the chunks finished so far, and the final tables."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

import polars as pl

from transitjax.errors import InputError
from transitjax.files.output import new_file, new_folder, write_csv
from transitjax.files.settings import take_format
from transitjax.study.compare import recipe
from transitjax.study.sweep.chunks import as_parquet, locate, software
from transitjax.study.sweep.grid import Study, digest

FORMAT = 1
MANIFEST = "sweep.json"
REPORT = "report.html"
_OUTPUTS = ("summary.parquet", "summary.csv", "replications.parquet", "replications.csv", REPORT)
_REMEDY = "choose another folder, or pass --overwrite to discard them"


class SweepFolder:
    """Looking changes nothing on disk; `open` does."""

    def __init__(self, path: Path, study: Study, *, overwrite: bool) -> None:
        self.path, self._study, self._overwrite = path, study, overwrite
        self._manifest: dict[str, Any] = {"study": study.identity(), "software": software(), "widens_rare": True}
        try:
            stored = self._stored_manifest()
        except InputError:
            if not overwrite:
                raise
            stored = None
        self._resuming = stored is not None and (stored == self._manifest or not overwrite)
        if self._resuming and stored is not None:
            if changed := [key for key, value in self._manifest["study"].items() if stored["study"].get(key) != value]:
                raise InputError(f"{path} holds results of another study (changed: {', '.join(changed)}); {_REMEDY}")
            self._manifest = stored
        # Chunks carry their study in their names, so not even two sweeps at once in one folder can mix them.
        self._tag = digest(self._manifest)
        self.missing = [n for n in range(study.chunks) if not (self._resuming and self._is_whole(n))]
        if self.missing and self.software != software():
            raise InputError(
                f"{path} holds unfinished results from {described(self.software)}, and this is "
                f"{described(software())}; finish them with that, {_REMEDY}"
            )

    @property
    def software(self) -> dict[str, str]:
        return self._manifest["software"]

    @property
    def widens_rare(self) -> bool:
        """Whether intervals allow for rare days. A sweep that an earlier release finished keeps its own."""
        return bool(self._manifest.get("widens_rare"))

    def open(self) -> None:
        if self._resuming:
            return
        with new_folder(self.path, overwrite=self._overwrite) as draft:
            _write_through(draft / MANIFEST, json.dumps({"format": FORMAT, **self._manifest}, indent=1).encode())
            controllers = {name: entrant.controller for name, entrant in self._study.entrants.items()}
            _write_through(draft / recipe.FILE, recipe.Recipe.of(controllers).to_toml().encode())
            # Before the new manifest arrives, so that it never stands beside another study's tables.
            old_chunks = self.path.glob(f"chunks/{'[0-9a-f]' * 16}-*.parquet")
            for old in (*(self.path / name for name in _OUTPUTS), *old_chunks):
                old.unlink(missing_ok=True)

    def keep(self, number: int, parquet: bytes) -> None:
        with new_file(self._chunk(number), overwrite=True) as draft:
            _write_through(draft, parquet)

    def read(self, number: int) -> pl.DataFrame:
        try:
            return pl.read_parquet(self._chunk(number).read_bytes())
        except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise InputError(f"{self._chunk(number)} cannot be read ({error}); run the sweep again") from None

    def write_table(self, name: str, table: pl.DataFrame) -> None:
        """A file that is already there came from these same chunks, and its owner may have edited it since."""
        for path in (self.path / f"{name}.parquet", self.path / f"{name}.csv"):
            if self._overwrite or not path.exists():
                with new_file(path, overwrite=True) as draft:
                    if path.suffix == ".csv":
                        write_csv(table, draft)
                    else:
                        _write_through(draft, as_parquet(table))

    def tidy(self) -> None:
        """Remove the drafts that a killed run left."""
        for pattern in (f"chunks/.{self._tag}-*.part", *(f".{name}.*.part" for name in _OUTPUTS)):
            for draft in self.path.glob(pattern):
                draft.unlink(missing_ok=True)

    def _chunk(self, number: int) -> Path:
        return self.path / "chunks" / f"{self._tag}-{number:06d}.parquet"

    def _is_whole(self, number: int) -> bool:
        if not self._chunk(number).exists():
            return False
        try:
            whole = self.read(number)["replication"].to_list() == list(locate(self._study, number)[2])
        except (InputError, pl.exceptions.PolarsError):
            whole = False
        if not whole:
            warnings.warn(f"{self._chunk(number)} is damaged, so its days are run again", stacklevel=1)
        return whole

    def _stored_manifest(self) -> dict[str, Any] | None:
        file = self.path / MANIFEST
        if not file.is_file():
            return None
        try:
            stored = json.loads(file.read_bytes())
            take_format(stored, file, FORMAT)
            added = {key: stored[key] for key in ("widens_rare",) if key in stored}
            return {"study": dict(stored["study"]), "software": dict(stored["software"]), **added}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{file} is damaged, so the results beside it are of an unknown study; {_REMEDY}"
            ) from None


def described(versions: dict[str, str]) -> str:
    return ", ".join(f"{name} {version}" for name, version in versions.items())


def _write_through(path: Path, data: bytes) -> None:
    """On the disk before it gets its name: a power cut must not leave an empty file, nor a full disk go unseen."""
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
