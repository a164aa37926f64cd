"""ScanImage's TIFF files, whose pages cycle through channels, frames, slices and volumes."""

import re
from dataclasses import replace

import numpy as np

from lightning_tracker.formats.images.source import Source, unfold_axis

SETTING = re.compile(r"(?:^|[\r\n])\s*(?:scanimage\.SI\d?|SI|state)\.([\w.]+) ?= ?([^\r\n]*)")


class _Settings:
    """The settings in a ScanImage `header`.

    A setting has different names in versions 2016 and later, 4 or 5, and 3. The methods take them in that order, and
    use the first that is there.
    """

    def __init__(self, header: str) -> None:
        self._values: dict[str, str] = dict(SETTING.findall(header))

    def text(self, *names: str) -> str:
        """The value as it is written; empty if it is missing."""
        return next((self._values[name] for name in names if name in self._values), "")

    def numbers(self, *names: str) -> list[float]:
        """All numbers in the value. `true` counts as 1."""
        text = self.text(*names).replace("true", "1")
        return [float(number) for number in re.findall(r"-?\d*\.?\d+(?:e[+-]?\d+)?", text)]

    def integer(self, *names: str, default: int = 1) -> int:
        """The first number in the value, or `default` if that is missing or 0."""
        numbers = self.numbers(*names) or [0]
        return int(numbers[0]) or default

    def is_on(self, *names: str) -> bool:
        """Whether the value is true, or a number other than 0."""
        return any(self.numbers(*names))


def apply_scanimage_header(source: Source, header: str) -> Source:
    """`source`, a plain sequence of pages, with the axes that its `header` gives them, if that is ScanImage's."""
    settings = _Settings(header)
    channels = settings.numbers("hChannels.channelSave", "channelsSave")
    channels = channels or [number for number in range(1, 5) if settings.is_on(f"acq.savingChannel{number}")]
    if not channels or source.axes != "QYX":
        return source
    page_count = source.array.shape[0]
    frame_count = page_count // len(channels)
    slices, frames_per_slice, frames_per_volume = _read_scan_plan(settings, frame_count)
    flyback = frames_per_volume - slices * frames_per_slice
    volumes = max(1, (frame_count + flyback) // frames_per_volume)  # the last volume may lack its flyback frames
    depth = min(slices, frame_count // frames_per_slice)
    if not depth:
        raise ValueError("it has fewer pages than one slice needs")
    notes = []
    if depth < slices or page_count > volumes * frames_per_volume * len(channels):
        notes.append(f"the scan was stopped early. It is read as {volumes} × {depth} slices, of {slices} planned.")
    if settings.is_on("hRoiManager.mroiEnable"):
        notes.append("its scan fields are read as they are stored, one below the other.")
    z, volume, frame, channel = np.ogrid[:depth, :volumes, :frames_per_slice, : len(channels)]
    pages = (volume * frames_per_volume + z * frames_per_slice + frame) * len(channels) + channel
    z_step = settings.numbers(
        "hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize", "stackZStepSize", "acq.zStepSize"
    )
    return replace(
        source,
        array=unfold_axis(source.array, 0, pages.reshape(depth, -1, len(channels))),
        axes="ZTCYX",
        sizes=source.sizes | {"Z": abs(z_step[0]) if z_step else 0},
        channels=[f"Channel {number:g}" for number in channels],
        notes=source.notes + notes,
    )


def _read_scan_plan(settings: _Settings, frame_count: int) -> tuple[int, int, int]:
    """The planned slices, the frames saved for each slice, and those for each volume, of a file of `frame_count`."""
    slices = settings.integer(
        "hStackManager.actualNumSlices", "hStackManager.numSlices", "stackNumSlices", "acq.numberOfZSlices"
    )
    if slices == 1 or settings.text("hStackManager.enable").strip() in ("false", "0"):
        frames = max(frame_count, 1)
        return 1, frames, frames
    if settings.is_on("hFastZ.enable", "fastZEnable") or "fast" in settings.text("hStackManager.stackMode"):
        frames = max(1, settings.integer("hStackManager.numFramesPerVolume", default=slices) // slices)
        # Each volume ends with the frames that are taken while the focus flies back.
        flyback = 0
        if settings.is_on("hFastZ.discardFlybackFrames", "fastZDiscardFlybackFrames"):
            flyback = settings.integer("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames", default=0)
        per_volume = settings.integer("hStackManager.numFramesPerVolumeWithFlyback", default=slices * frames + flyback)
        return slices, frames, per_volume
    acquired = settings.integer("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
    averaged = settings.integer("hScan2D.logAverageFactor", "acqNumAveragedFrames", "acq.numAvgFramesSave")
    frames = 1 if settings.is_on("acq.averaging") else max(1, acquired // averaged)
    return slices, frames, slices * frames
