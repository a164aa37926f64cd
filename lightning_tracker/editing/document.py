"""An `Editor` with its files: it is opened with all that was saved, and saves the files that `trace` writes."""

import warnings
from contextlib import suppress
from copy import copy
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, Self

from lightning_tracker.editing.editor import Editor
from lightning_tracker.editing.locating import DEFAULT_RESULTS_FOLDER, infer_options, list_input_images, locate_results
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.corrections import (
    CORRECTIONS_SUFFIX,
    OPTIONS,
    UNSAVED_SUFFIX,
    Correction,
    StoredCorrections,
    read_corrections,
    update_option_names,
    write_corrections,
)
from lightning_tracker.formats.naming import FRAME_PATTERN, sort_by_name, stem_of
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.formats.swc import read_provenance
from lightning_tracker.image import Image
from lightning_tracker.io.labels import UnstatedMicronsError, check_fit, place_on_image
from lightning_tracker.io.results import MASK_SUFFIX, RESULT_SUFFIXES, ROIS_SUFFIX
from lightning_tracker.io.traces import TRACE_SUFFIXES, read_trace
from lightning_tracker.runtime.batch import check_nothing_lost
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.api import check_options
from lightning_tracker.tracing.job import Job, model_in

# The options that the next image of a folder takes over, unless it has results of its own.
INHERITED_OPTIONS = ("model", "channel", "interleaved", "nuclei", "project", "prune", "units", "rois", "mask")


class _Snapshot(NamedTuple):
    """All that decides what a document's files hold."""

    history: tuple[Correction, ...]
    job: Job
    model: str | None

    def matches(self, other: Self) -> bool:
        """Whether both would give the same files. Corrections hold arrays, so they are compared by identity."""
        same_history = list(map(id, self.history)) == list(map(id, other.history))
        return same_history and self.job == other.job and self.model == other.model


class Document:
    """One image, whose results are `<out>/<stem>.*`. It is empty until `load` is called.

    Args:
        image: a file, or the SWC file that `trace` made of it; or an `Image`, whose name is then the stem.
        out: the results' folder. By default it is where this image has results, or else `traces` beside it.
        stem: of the results, if it is not the image's.
        **options: `model`, and those of the command `trace` that say how an image is read, traced and written.
            Saved results supply those that are not given. If `image` is an `Image`, `nuclei` is one too.

    Attributes:
        editor: takes the corrections.
        job: the options in force.
        model: the name of the model, or its file.
        path: of the image, if it has one.
    """

    def __init__(
        self, image: str | Path | Image, out: str | Path | None = None, stem: str | None = None, **options: Any
    ) -> None:
        options = update_option_names(options)
        if unknown := set(options) - set(OPTIONS):
            raise InputError(f"There is no option {', '.join(sorted(unknown))}. These exist: {', '.join(OPTIONS)}.")
        self._given_options = options
        self._image = image
        self.path: Path | None = None
        if isinstance(image, Image):
            self.out = Path(out or DEFAULT_RESULTS_FOLDER)
            self.stem = stem or image.name
        else:
            location = locate_results(Path(image), None if out is None else Path(out), options.get("time"))
            self.path = location.image
            self.out = location.out
            self.stem = stem or location.stem
        if self.out.exists() and not self.out.is_dir():
            raise InputError(f"{self.out} is a file; --out needs a folder.")
        frame = FRAME_PATTERN.match(self.stem)
        if frame and self.path and self.stem != stem_of(self.path):
            self._given_options["time"] = int(frame[2])
        self._configure(self._merge_options())
        self._saved = self._take_snapshot()
        self._is_loaded = not self._find_stored_work()

    @property
    def is_saved(self) -> bool:
        """Whether the files hold all that was done."""
        return not self.editor.history or self._take_snapshot().matches(self._saved)

    @property
    def trace(self) -> Trace:
        """The editor's trace as it would be saved: pruned, and in the units of the results."""
        return self.job.finished(self.editor.trace, self.model)

    def load(self) -> Self:
        """Take up the stored work: unsaved corrections, saved ones, or else a trace. This takes as long as `trace`."""
        if not self._is_loaded and (sources := self._find_stored_work()):
            source = sources[0]
            self._restore_from(source)
            if source.name.endswith(UNSAVED_SUFFIX):
                message = f"{self.editor.image.name}: unsaved work was recovered from {source}."
                warnings.warn(message, TracingWarning, stacklevel=2)
            else:
                self._saved = self._take_snapshot()
        self._is_loaded = True
        return self

    def change(self, **options: Any) -> None:
        """Go on with another `model`, `polarity` or `nuclei`, say. All corrections are applied again."""
        options = update_option_names(options)
        old_editor = self.editor
        old_attributes = dict(vars(self))
        try:
            self._configure(self._options | options)
            if self.editor.trace.dims != old_editor.trace.dims and old_editor.history:
                raise InputError("Corrections do not carry over between a stack and its projection.")
            self.editor.restore(old_editor.history)
        except BaseException:
            vars(self).update(old_attributes)
            raise
        self._given_options |= options

    def keep(self) -> None:
        """Put what is not saved where `load` will find it after a crash. This is quick."""
        if not self._is_loaded:
            return
        if self.is_saved:
            self._result_file(UNSAVED_SUFFIX).unlink(missing_ok=True)
        else:
            self._write_unsaved()

    def revert(self) -> None:
        """Give up what is not saved."""
        self._result_file(UNSAVED_SUFFIX).unlink(missing_ok=True)
        self._configure(self._merge_options())
        self._saved = self._take_snapshot()
        self._is_loaded = False
        self.load()

    def save(self, out: str | Path | None = None) -> None:
        """Write the files of `trace`, and the corrections. Another program's SWC file is renamed, not overwritten.

        With `out`, they go to that folder from now on. It must not have results of this name.
        """
        if out is not None and Path(out).resolve() != self.out.resolve():
            self._move_to(Path(out))
            return
        if not self.editor.trace.provenance.version:
            raise InputError("Nothing is traced yet, so there is nothing to save.")
        if not self._is_loaded:
            in_the_way = [file for file in self._find_stored_work() if file.parent == self.out]
            if in_the_way:
                raise InputError(f"{in_the_way[0]} was not loaded, and saving would replace it. Choose another folder.")
        results = (self._result_file(suffix) for suffix in (*RESULT_SUFFIXES, ROIS_SUFFIX, MASK_SUFFIX))
        check_nothing_lost(results, [self.path] if self.path else [], "overwrite", "")
        swc = self._result_file(".swc")
        if swc.exists() and not read_provenance(swc).version:
            backups = (self._result_file(f".swc.original{number or ''}") for number in count())
            swc.rename(next(backup for backup in backups if not backup.exists()))
        # The corrections count as unsaved until all results are written, so a failure on the way loses nothing.
        self._write_unsaved()
        self.job.write(self.editor.image, self.trace, self.out, self.stem, self._region)
        self._result_file(UNSAVED_SUFFIX).replace(self._result_file(CORRECTIONS_SUFFIX))
        self._saved = self._take_snapshot()
        self._is_loaded = True

    def neighbour(self, step: int) -> "Document":
        """The next image of the folder, or with a `step` of −1 the one before.

        In a time-lapse whose frames have results of their own, its frames come first.
        """
        if not self.path:
            raise InputError("This image is not from a file, so it has no folder.")
        options = dict(self._given_options)
        time = (self.editor.image.provenance.frame or 0) + step
        frame = FRAME_PATTERN.match(self.stem)
        if frame and 0 <= time < self.job.open(self.path).frames:
            return Document(self.path, self.out, stem=f"{frame[1]}.t{time:03}", **options | {"time": time})
        images = sort_by_name({*list_input_images(self.path.parent), self.path})
        index = images.index(self.path) + step
        if not 0 <= index < len(images):
            raise InputError(f"This is the {'last' if step > 0 else 'first'} image in {self.path.parent}.")
        if frame and self.stem != stem_of(self.path):
            options["time"] = "all"
        location = locate_results(images[index], self.out, options.get("time"))
        if not _find_stored_work(*location):
            options = {name: self._options[name] for name in INHERITED_OPTIONS} | options
        return Document(images[index], self.out, **options)

    def _result_file(self, suffix: str) -> Path:
        return self.out / f"{self.stem}{suffix}"

    def _find_stored_work(self) -> list[Path]:
        return _find_stored_work(self.path, self.out, self.stem)

    def _take_snapshot(self) -> _Snapshot:
        return _Snapshot(self.editor.history, self.job, self.model)

    def _merge_options(self) -> dict[str, Any]:
        """Every option: as it was given, or else as the stored work was done, or else its default."""
        stored: dict[str, Any] = {}
        if sources := self._find_stored_work():
            source = sources[0]
            stored = read_corrections(source).options if source.suffix == ".json" else infer_options(source, self.path)
        if not self.path:
            stored = {name: value for name, value in stored.items() if name not in ("nuclei", "region")}
        job = Job().with_options(stored, self.out)
        options = {name: getattr(job, name, None) for name in OPTIONS}
        options["model"] = model_in(stored, self.out)
        return options | {name: value for name, value in self._given_options.items() if value is not None}

    def _configure(self, options: dict[str, Any]) -> None:
        """Make an editor with these `options`. Nothing changes if they are refused."""
        job = Job(
            **{name: value for name, value in options.items() if name != "model" and not isinstance(value, Image)}
        )
        model = options["model"] and str(options["model"])
        check_options(None, False, job.polarity, job.sensitivity, job.prune)
        if isinstance(self._image, Image):
            image = self._image
            names = ("project", "polarity", "keep_artefacts", "artefact_model", "nuclei", "region")
            arguments = {name: options[name] for name in names}
        else:
            time = job.time
            assert self.path and time != "all"
            file = job.open(self.path)
            job = job.numbered(file)
            image, arguments = job.inputs(file, time)
        self.editor = Editor(image, model=model, **arguments)
        self.job = job
        self.model = model
        self._options = options
        self._region = arguments["region"]
        self._sketch = image.sketch()

    def _restore_from(self, source: Path) -> None:
        """Give the editor the work in `source`, a file of corrections or a trace."""
        if source.suffix == ".json":
            image = self.editor.image
            stored = read_corrections(source)
            stored.check_made_on(image.data.shape, self._sketch, self.editor.trace.dims, source, image.name)
            self.editor.restore(stored.corrections)
            return
        trace = read_trace(source)
        if len(trace):
            self.editor.start_from(self._to_image_pixels(trace, source))

    def _to_image_pixels(self, trace: Trace, source: Path) -> Trace:
        """`trace`, which was read from `source`, in the image's pixels. A trace of another image is refused."""
        image = self.editor.image
        is_foreign = not trace.provenance.version
        if not is_foreign and _is_other_image(trace.provenance, image.provenance):
            raise InputError(f"{source} is of another image, channel or frame than {image.name}. Choose another --out.")
        points, radius = place_on_image(image, trace, source)
        if is_foreign:
            try:
                check_fit(source, image, points, bool(trace.unit))
            except UnstatedMicronsError:
                message = f"{source} states no unit. It is read as µm, since only so does it fit."
                warnings.warn(message, TracingWarning, stacklevel=4)
                return self._to_image_pixels(replace(trace, unit="um"), source)
        if trace.provenance.region and not self.job.region:
            message = f"{source} was traced within a region. Pass --region again to keep it."
            warnings.warn(message, TracingWarning, stacklevel=4)
        return replace(trace, points=points, radius=radius)

    def _write_unsaved(self) -> None:
        options = self.job.options(self.model, self.out)
        stored = StoredCorrections(list(self.editor.history), self.editor.image.data.shape, self._sketch, options)
        write_corrections(self._result_file(UNSAVED_SUFFIX), stored)

    def _move_to(self, out: Path) -> None:
        """Save in the folder `out`, and go on there. A copy does the saving, so that nothing changes if that fails."""
        moved = copy(self)
        moved.out = out
        moved._is_loaded = False
        moved.save()
        with suppress(OSError):
            self._result_file(UNSAVED_SUFFIX).unlink()
        vars(self).update(vars(moved))


def _find_stored_work(image: Path | None, out: Path, stem: str) -> list[Path]:
    """The files that hold work on an `image`, the most advanced first: unsaved corrections, saved ones, traces."""
    files = [out / f"{stem}{suffix}" for suffix in (UNSAVED_SUFFIX, CORRECTIONS_SUFFIX, *TRACE_SUFFIXES)]
    if image:
        files += [image.with_name(stem + suffix) for suffix in TRACE_SUFFIXES]
    return [file for file in files if file.is_file()]


def _is_other_image(traced: Provenance, opened: Provenance) -> bool:
    """Whether what was `traced` is known to differ from what is `opened`. A file that is gone may just have moved."""
    if not opened.image:
        return False
    if traced.image and Path(traced.image).exists() and not Path(traced.image).samefile(opened.image):
        return True
    return any(getattr(traced, name) != getattr(opened, name) for name in ("channel", "frame", "series", "shape"))
