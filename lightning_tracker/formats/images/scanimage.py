"""ScanImage's TIFF files, whose pages are channels, frames, slices and volumes by turns."""

import re
from dataclasses import replace

import numpy as np

from lightning_tracker.formats.images.source import Source, unfolded

SETTING = re.compile(r"(?:^|[\r\n])\s*(?:scanimage\.SI\d?|SI|state)\.([\w.]+) ?= ?([^\r\n]*)")


def as_scanned(source: Source, header: str) -> Source:
    """`source`, which is a row of pages, with the axes that its `header` gives them, if that is ScanImage's."""
    settings = dict(SETTING.findall(header))

    def numbers(*names: str) -> list[float]:
        """The value of the first of `names` that is there. They are those of versions 2016 and later, 4 or 5, and 3."""
        text = next((settings[name] for name in names if name in settings), "")
        return [float(number) for number in re.findall(r"-?\d*\.?\d+(?:e[+-]?\d+)?", text.replace("true", "1"))]

    def whole(*names: str, default: int = 1) -> int:
        return int(next(iter(numbers(*names)), 0)) or default

    channels = numbers("hChannels.channelSave", "channelsSave")
    channels = channels or [number for number in range(1, 5) if any(numbers(f"acq.savingChannel{number}"))]
    if not channels or source.axes != "QYX":
        return source
    slices = whole("hStackManager.actualNumSlices", "hStackManager.numSlices", "stackNumSlices", "acq.numberOfZSlices")
    slices = 1 if settings.get("hStackManager.enable", "").strip() in ("false", "0") else slices
    is_fast = any(numbers("hFastZ.enable", "fastZEnable")) or "fast" in settings.get("hStackManager.stackMode", "")
    steps, notes = source.array.shape[0] // len(channels), []
    if slices == 1:
        frames = period = max(steps, 1)
    elif is_fast:  # frames that are taken while the focus flies back end each volume
        frames = max(1, whole("hStackManager.numFramesPerVolume", default=slices) // slices)
        has_flyback = any(numbers("hFastZ.discardFlybackFrames", "fastZDiscardFlybackFrames"))
        flyback = has_flyback * whole("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames", default=0)
        period = whole("hStackManager.numFramesPerVolumeWithFlyback", default=slices * frames + flyback)
    else:
        frames = whole("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
        averaged = whole("hScan2D.logAverageFactor", "acqNumAveragedFrames", "acq.numAvgFramesSave")
        frames = 1 if any(numbers("acq.averaging")) else max(1, frames // averaged)
        period = slices * frames
    volumes = max(1, (steps + period - slices * frames) // period)
    if not (depth := min(slices, steps // frames)):
        raise ValueError("it has fewer pages than one slice needs")
    if depth < slices or source.array.shape[0] > volumes * period * len(channels):
        notes.append(f"the scan was stopped early. It is read as {volumes} × {depth} slices, of {slices} planned.")
    if any(numbers("hRoiManager.mroiEnable")):
        notes.append("its scan fields are read as they are stored, one below the other.")
    z, volume, frame, channel = np.ogrid[:depth, :volumes, :frames, : len(channels)]
    pages = (volume * period + z * frames + frame) * len(channels) + channel
    step = numbers(
        "hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize", "stackZStepSize", "acq.zStepSize"
    )
    return replace(
        source,
        array=unfolded(source.array, 0, pages.reshape(depth, -1, len(channels))),
        axes="ZTCYX",
        sizes=source.sizes | {"Z": abs(step[0]) if step else 0},
        channels=[f"Channel {number:g}" for number in channels],
        notes=source.notes + notes,
    )
