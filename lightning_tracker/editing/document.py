"""An `Editor` with its files: opened with all that was saved, and saved as `trace` writes."""

import warnings
from contextlib import suppress
from copy import copy
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, Self

from lightning_tracker.editing.editor import Editor
from lightning_tracker.editing.locating import FOLDER, located, options_of, specimens_in
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.corrections import (
    CORRECTIONS,
    OPTIONS,
    UNSAVED,
    Record,
    read_corrections,
    with_current_names,
    write_corrections,
)
from lightning_tracker.formats.naming import FRAME, by_name, stem_of
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.formats.swc import read_provenance
from lightning_tracker.image import Image
from lightning_tracker.io.labels import InMicrons, check_fit, placed_on
from lightning_tracker.io.results import MASK, ROIS, SUFFIXES
from lightning_tracker.io.traces import TRACE_SUFFIXES, read_trace
from lightning_tracker.runtime.batch import check_nothing_lost
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.api import check_options
from lightning_tracker.tracing.job import Job, model_in

INHERITED = ("model", "channel", "interleaved", "nuclei", "project", "prune", "units", "rois", "mask")


class Document:
    """One image, whose results are `<out>/<stem>.*`. It is empty until `load` is called.

    Args:
        image: a file, or the SWC file that `trace` made of it; or an `Image`, whose name is then the stem.
        out: the results' folder. By default it is where this image has results, or else `traces` beside it.
        stem: of the results, if it is not the image's.
        **options: `model`, and those of the command `trace` that say how an image is read, traced and written.
            Saved results supply those that are not given. For an `Image`, `nuclei` is one too.

    Attributes:
        editor: takes the corrections.
        job: the options in force.
        model: the name of the model, or its file.
        path: of the image, if it has one.
    """

    def __init__(
        self, image: str | Path | Image, out: str | Path | None = None, stem: str | None = None, **options: Any
    ) -> None:
        options = with_current_names(options)
        if unknown := set(options) - set(OPTIONS):
            raise InputError(f"There is no option {', '.join(sorted(unknown))}. These exist: {', '.join(OPTIONS)}.")
        self._given, self._image, self.path = dict(options), image, None
        if isinstance(image, Image):
            self.out, self.stem = Path(out or FOLDER), image.name
        else:
            self.path, self.out, self.stem = located(
                Path(image), None if out is None else Path(out), options.get("time")
            )
        self.stem = stem or self.stem
        if self.out.exists() and not self.out.is_dir():
            raise InputError(f"{self.out} is a file; --out needs a folder.")
        if self.path and self.stem != stem_of(self.path) and (frame := FRAME.match(self.stem)):
            self._given["time"] = int(frame[2])
        self._configure(self._as_stored(self._given))
        self._saved, self._is_loaded = self._state(), not self._sources()

    def _file(self, suffix: str) -> Path:
        return self.out / f"{self.stem}{suffix}"

    def _sources(self) -> list[Path]:
        return _sources(self.path, self.out, self.stem)

    def _as_stored(self, given: dict[str, Any]) -> dict[str, Any]:
        """The `given` options, and for the rest those that the stored work was done with."""
        stored: dict[str, Any] = {}
        for source in self._sources()[:1]:
            stored = read_corrections(source).options if source.suffix == ".json" else options_of(source, self.path)
        if not self.path:
            stored = {name: value for name, value in stored.items() if name not in ("nuclei", "region")}
        job = Job().with_options(stored, self.out)
        given = {name: value for name, value in given.items() if value is not None}
        return {name: getattr(job, name, None) for name in OPTIONS} | {"model": model_in(stored, self.out)} | given

    def _configure(self, options: dict[str, Any]) -> None:
        """Make an editor with these `options`. Nothing changes if they are refused."""
        own = {name: value for name, value in options.items() if name != "model" and not isinstance(value, Image)}
        job, model = Job(**own), options["model"] and str(options["model"])
        check_options(None, False, job.polarity, job.sensitivity, job.prune)
        if isinstance(image := self._image, Image):
            names = ("project", "polarity", "keep_artefacts", "artefact_model", "nuclei", "region")
            arguments = {name: options[name] for name in names}
        else:
            time = job.time
            assert self.path and time != "all"
            job = job.numbered(file := job.open(self.path))
            image, arguments = job.inputs(file, time)
        self.editor, self._region = Editor(image, model=model, **arguments), arguments["region"]
        self.job, self.model, self._options, self._sketch = job, model, options, image.sketch()

    def _state(self) -> tuple[object, ...]:
        """Steps hold arrays, so they are told apart by identity; the last entry keeps them alive."""
        return [id(step) for step in self.editor.history], self.job, self.model, self.editor.history

    @property
    def is_saved(self) -> bool:
        """Whether the files hold all that was done."""
        return not self.editor.history or self._state()[:3] == self._saved[:3]

    @property
    def trace(self) -> Trace:
        """The editor's, as it would be saved: pruned, and in the units of the results."""
        return self.job.finished(self.editor.trace, self.model)

    def load(self) -> Self:
        """Take up the stored work: unsaved corrections, saved ones, or else a trace. This takes as long as `trace`."""
        image = self.editor.image
        for source in self._sources()[: not self._is_loaded]:
            if source.suffix == ".json":
                record = read_corrections(source)
                record.check_made_on(image.data.shape, self._sketch, self.editor.trace.dims, source, image.name)
                self.editor.restore(record.corrections)
            elif len(trace := read_trace(source)):
                self.editor.start_from(self._placed(trace, source))
            if source.name.endswith(UNSAVED):
                warnings.warn(f"{image.name}: unsaved work was recovered from {source}.", TracingWarning, stacklevel=2)
            else:
                self._saved = self._state()
        self._is_loaded = True
        return self

    def _placed(self, trace: Trace, source: Path) -> Trace:
        """`trace` in the image's pixels, if it is of that image."""
        image, known, own = self.editor.image, trace.provenance, self.editor.image.provenance
        is_moved = not (known.image and own.image and Path(known.image).exists())
        is_other = not is_moved and not Path(known.image).samefile(own.image)
        if own.image and known.version and (is_other or _part_of(known) != _part_of(own)):
            raise InputError(f"{source} is of another image, channel or frame than {image.name}. Choose another --out.")
        points, radius = placed_on(image, trace, source)
        if not known.version:
            try:
                check_fit(source, image, points, bool(trace.unit))
            except InMicrons:
                message = f"{source} states no unit. It is read as µm, since only so does it fit."
                warnings.warn(message, TracingWarning, stacklevel=3)
                return self._placed(replace(trace, unit="um"), source)
        if known.region and not self.job.region:
            warnings.warn(f"{source} was traced within a region. Pass --region again to keep it.", TracingWarning, 3)
        return replace(trace, points=points, radius=radius)

    def change(self, **options: Any) -> None:
        """Go on with another `model`, `polarity` or `nuclei`, say. All corrections are applied again."""
        options = with_current_names(options)
        before = dict(vars(self))
        try:
            self._configure(self._options | options)
            if self.editor.trace.dims != before["editor"].trace.dims and before["editor"].history:
                raise InputError("Corrections do not carry over between a stack and its projection.")
            self.editor.restore(before["editor"].history)
        except BaseException:
            vars(self).update(before)
            raise
        self._given |= options

    def keep(self) -> None:
        """Put what is not saved where `load` will find it after a crash. This is quick."""
        if not self._is_loaded:
            return
        if self.is_saved:
            self._file(UNSAVED).unlink(missing_ok=True)
        else:
            write_corrections(self._file(UNSAVED), self._record())

    def revert(self) -> None:
        """Give up what is not saved."""
        self._file(UNSAVED).unlink(missing_ok=True)
        self._configure(self._as_stored(self._given))
        self._saved, self._is_loaded = self._state(), False
        self.load()

    def save(self, out: str | Path | None = None) -> None:
        """Write the files of `trace`, and the corrections. Another program's SWC file gets a new name, not lost.

        With `out`, they go to that folder from now on. It must not have results of this name.
        """
        if out is not None and Path(out).resolve() != self.out.resolve():
            moved = copy(self)
            moved.out, moved._is_loaded = Path(out), False
            moved.save()
            with suppress(OSError):
                self._file(UNSAVED).unlink()
            return vars(self).update(vars(moved))
        if not self.editor.trace.provenance.version:
            raise InputError("Nothing is traced yet, so there is nothing to save.")
        if not self._is_loaded and (sources := [file for file in self._sources() if file.parent == self.out]):
            raise InputError(f"{sources[0]} was not loaded, and saving would replace it. Choose another folder.")
        results = (self._file(suffix) for suffix in (*SUFFIXES, ROIS, MASK))
        check_nothing_lost(results, [self.path] if self.path else [], "overwrite", "")
        if (swc := self._file(".swc")).exists() and not read_provenance(swc).version:
            names = (self._file(f".swc.original{number or ''}") for number in count())
            swc.rename(next(name for name in names if not name.exists()))
        write_corrections(self._file(UNSAVED), self._record())
        self.job.write(self.editor.image, self.trace, self.out, self.stem, self._region)
        self._file(UNSAVED).replace(self._file(CORRECTIONS))
        self._saved, self._is_loaded = self._state(), True

    def _record(self) -> Record:
        options = self.job.options(self.model, self.out)
        return Record(list(self.editor.history), self.editor.image.data.shape, self._sketch, options)

    def neighbour(self, step: int) -> "Document":
        """The next image of the folder, or with −1 the one before; in a time-lapse with results of its own, frame."""
        if not self.path:
            raise InputError("This image is not from a file, so it has no folder.")
        options, time = dict(self._given), (self.editor.image.provenance.frame or 0) + step
        if (frame := FRAME.match(self.stem)) and 0 <= time < self.job.open(self.path).frames:
            return Document(self.path, self.out, stem=f"{frame[1]}.t{time:03}", **options | {"time": time})
        images = by_name({*specimens_in(self.path.parent), self.path})
        if not 0 <= (place := images.index(self.path) + step) < len(images):
            raise InputError(f"This is the {'last' if step > 0 else 'first'} image in {self.path.parent}.")
        if frame and self.stem != stem_of(self.path):
            options["time"] = "all"
        if not _sources(*located(images[place], self.out, options.get("time"))):  # so it is traced as this one was
            options = {name: self._options[name] for name in INHERITED} | options
        return Document(images[place], self.out, **options)


def _sources(image: Path | None, out: Path, stem: str) -> list[Path]:
    """The files that hold work on an `image`, the latest first."""
    files = [out / f"{stem}{suffix}" for suffix in (UNSAVED, CORRECTIONS, *TRACE_SUFFIXES)]
    files += [image.with_name(stem + suffix) for suffix in TRACE_SUFFIXES] if image else []
    return [file for file in files if file.is_file()]


def _part_of(known: Provenance) -> tuple[object, ...]:
    return known.channel, known.frame, known.series, known.shape
