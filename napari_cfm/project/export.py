"""A project's marks as files for other programs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import UNCLASSIFIED
from napari_cfm.annotations.exchange import write_annotations
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.table_writing import write_rows
from napari_cfm.project.cases import Case
from napari_cfm.project.image_paths import path_fields
from napari_cfm.project.project import Project
from napari_cfm.slides.open import image_stem

_OPTION_COLUMNS = ("modality", "nuclear_channel", "cytoplasm_channel", "scene", "time", "plane")


class Export(NamedTuple):
    """A snapshot, which another thread may write while marking goes on."""

    cases: list[Case]
    colours: Mapping[str, str]

    @classmethod
    def of(cls, project: Project) -> "Export":
        return cls(project.cases(), project.colours)

    def write(self, folder: Path, progress: Progress = silent) -> Path:
        """A CSV and a GeoJSON file an image, and the manifest that lists them, which is returned."""
        if folder.exists() and (not folder.is_dir() or any(folder.glob("[!.]*"))):
            raise CfmError(f"{folder}: this is not an empty folder. Choose a new or empty one.")
        rows: list[Sequence[object]] = []
        taken: set[str] = set()
        for number, case in enumerate(self.cases):
            progress(number / len(self.cases), f"Saving {case.name}")
            assert case.image is not None
            stem = image_stem(case.image)
            while stem.casefold() in taken:
                stem = f"{stem} ({number + 1})"
            taken.add(stem.casefold())
            cells = case.cells + Cells(case.unclassified, UNCLASSIFIED)
            for suffix in (".csv", ".geojson"):
                path = folder / "points" / f"{stem}{suffix}"
                write_annotations(path, cells, colours=self.colours, regions=case.regions)
            rows.append(
                (
                    path_fields(case.image, folder.resolve())["path"],
                    f"points/{stem}{'.geojson' if case.regions else '.csv'}",
                    case.patient if case.has_patient else "",
                    case.options.get("mpp"),
                    "yes" if case.complete else "no",
                    case.fold,
                    case.site,
                    *(_option(case, name) for name in _OPTION_COLUMNS),
                )
            )
        header = ["image", "points", "patient", "mpp", "complete", "fold", "site"]
        header += [*_OPTION_COLUMNS[:3], *(f"image_{name}" for name in _OPTION_COLUMNS[3:])]
        used = [at for at in range(len(header)) if at < 5 or any(row[at] is not None for row in rows)]
        write_rows(
            folder / "manifest.csv", [header[at] for at in used], ([row[at] for at in used] for row in rows)
        )
        return folder / "manifest.csv"


def _option(case: Case, name: str) -> object:
    value = case.options.get(name)
    return value + 1 if isinstance(value, int) else value  # a manifest counts from 1, as people do
