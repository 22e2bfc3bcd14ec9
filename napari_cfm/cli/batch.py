"""One job on many slides: go on past a bad one, and list it at the end."""

from __future__ import annotations

import glob
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from napari_cfm.base.cluster import Cluster, ClusterLost, connect
from napari_cfm.base.errors import Cancelled, CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.cli.common import note, progress_bar
from napari_cfm.cli.image_options import ImageOptions

if TYPE_CHECKING:
    from napari_cfm.models.model import Model
    from napari_cfm.slides.reference import SlideReference
    from napari_cfm.slides.slide import Slide

Result = TypeVar("Result")

_MAX_SLIDES_AT_ONCE = 64


class Batch:
    """The images of a command, read for one model.

    Folders and wildcards stand for the images that they hold. Use `results`, save what it gave, and then
    call `finish`, which raises if any image failed.
    """

    def __init__(
        self,
        images: Sequence[Path],
        model: Model | None,
        image_options: ImageOptions,
        scheduler: str | None = None,
    ) -> None:
        from napari_cfm.slides.options import SlideOptions

        SlideOptions().changed("Options", **image_options)  # a wrong option is not every image's fault
        self.model, self._options, self._scheduler = model, image_options, scheduler
        self.failures: list[str] = []
        self.paths = expand(images)

    def results(
        self, work: Callable[[Slide, Any, Progress], Result], check: Callable[[Slide], object] | None = None
    ) -> Iterator[tuple[Path, Result]]:
        """`work(slide, model, progress)` for each good image that passes `check`, in order.

        With a scheduler each slide is one task, so `work` must be a module's function or a partial of one.
        """

        def anywhere(slide: Slide, cluster: Cluster | None, progress: Progress) -> Result:
            if check is not None:
                check(slide)
            if cluster is None:
                return work(slide, self.model, progress)
            from napari_cfm.models.store import model_to_bytes
            from napari_cfm.slides.reference import SlideReference

            task = [SlideReference.to(slide)], work, self.model and model_to_bytes(self.model)
            [(_, result)] = cluster.map(_on_worker, *task, waiting=lambda message: progress(0.0, message))
            return result

        return self.spread(anywhere, at_once=_MAX_SLIDES_AT_ONCE)

    def spread(
        self, work: Callable[[Slide, Cluster | None, Progress], Result], at_once: int
    ) -> Iterator[tuple[Path, Result]]:
        """As `results`, for work that hands its own parts to the cluster, `at_once` slides at a time."""
        shares = [0.0] * len(self.paths)
        stopped = threading.Event()
        with connect(self._scheduler) as cluster, progress_bar() as bar:

            def attempt(index: int) -> Result | CfmError:
                path = self.paths[index]

                def progress(done: float, message: str) -> None:
                    if stopped.is_set():
                        raise Cancelled
                    shares[index] = done
                    bar(sum(shares) / len(shares), f"{path.name}: {message}")

                try:
                    return work(self._open(path), cluster, progress)
                except (ClusterLost, Cancelled):
                    raise
                except Exception as error:  # whatever one slide does, a night's batch goes on
                    return _as_failure(path, error)
                finally:
                    shares[index] = 1.0

            threads = 1 if cluster is None else min(cluster.thread_count() + 1, at_once)
            pool = ThreadPoolExecutor(threads)
            try:
                outcomes = (map if cluster is None else pool.map)(attempt, range(len(self.paths)))
                for path, outcome in zip(self.paths, outcomes, strict=True):
                    if isinstance(outcome, CfmError):
                        self.failures.append(str(outcome))
                    else:
                        yield path, outcome
            finally:
                stopped.set()
                pool.shutdown(cancel_futures=True)

    def finish(self) -> None:
        """One image's failure is the command's error; several are listed first."""
        if len(self.paths) == 1 and self.failures:
            raise CfmError(self.failures[0])
        if len(self.failures) == 1:
            raise CfmError(
                f"{self.failures[0]} The other {len(self.paths) - 1} of {len(self.paths)} are done."
            )
        for failure in self.failures:
            note(f"Failed: {failure}")
        if self.failures:
            raise CfmError(f"{len(self.failures)} of {len(self.paths)} images failed: see the lines above.")

    def _open(self, path: Path) -> Slide:
        from napari_cfm.slides.open import open_slide
        from napari_cfm.slides.options import ASSUMED_MPP

        slide = open_slide(path, **self._options)
        if self.model is not None:
            wanted = self.model.card.modality
            # An IHC that shows no DAB cannot be recognised, and the user chose this model.
            if (
                "modality" not in self._options
                and slide.stain_family in {"he", "hdab", "other"} - {wanted}
                and wanted in ("h", "hdab")
            ):
                slide = slide.with_options(modality=wanted)
                note(f"{path.name}: taken to have the model's stain ({wanted}); --modality overrides that.")
            self.model.downsample_for(slide)
        if slide.mpp is None:
            reason = " ".join(slide.notes) or "Its pixel size is unknown."
            assumed = self.model.card.mpp if self.model else ASSUMED_MPP
            note(
                f"{path.name}: {reason} Assuming the model's {assumed:g} µm per pixel, and giving "
                "nothing in µm or mm²; --mpp sets it."
            )
        elif slide.notes:
            note(f"{path.name}: {' '.join(slide.notes)}")
        return slide


def expand(images: Sequence[Path]) -> list[Path]:
    """Each image once. Windows' shells leave wildcards to the program."""
    from napari_cfm.slides.folders import images_in, is_image_folder, passed_over

    paths: list[Path] = []
    for path in images:
        if path.is_dir() and not is_image_folder(path):
            paths += (found := images_in(path)) or [path]
            for sentence in passed_over(path, found):
                note(sentence)
        elif not path.exists() and any(sign in str(path) for sign in "*?"):
            paths += sorted(map(Path, glob.glob(str(path)))) or [path]  # noqa: PTH207
        else:
            paths.append(path)
    unique: dict[Path, Path] = {}
    for path in paths:
        unique.setdefault(path.absolute(), path)
    return list(unique.values())


def model_or_starter(path: Path | None, organ: str = "") -> Model:
    if path is None or (str(path) == "starter" and not path.exists()):
        from napari_cfm.models.cell.starter import starter_model

        return starter_model(organ)
    from napari_cfm.models.store import load_model

    return load_model(path)


def parse_region(text: str | None) -> Window | None:
    if text is None:
        return None
    try:
        x, y, width, height = (int(part) for part in text.split(","))
    except ValueError:
        width = height = 0
    if min(width, height) <= 0:
        raise CfmError(f"--region {text}: is not X,Y,WIDTH,HEIGHT in pixels. Write it as 0,0,2000,1000.")
    return Window(y, x, y + height, x + width)


def _as_failure(path: Path, error: Exception) -> CfmError:
    if isinstance(error, MemoryError):
        return CfmError(f"{path.name}: there is not enough memory for it. Close other programs.")
    if not isinstance(error, CfmError):
        return CfmError(f"{path.name}: something unexpected went wrong ({type(error).__name__}: {error}).")
    return CfmError(str(error) if path.name in str(error) else f"{path.name}: {error}")


def _on_worker(
    reference: SlideReference, work: Callable[[Slide, Any, Progress], Result], model: bytes | None
) -> Result:
    from napari_cfm.models.store import model_from_bytes

    return work(reference.open(), model_from_bytes(model) if model else None, silent)
