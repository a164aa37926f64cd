"""ImageJ's regions of interest. ImageJ puts a pixel's centre at +0.5 for areas, but not for lines and points."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import numpy as np
import roifile
from skimage.draw import polygon2mask

from lightning_tracker.errors import InputError
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.traces import Trace

Kind = roifile.ROI_TYPE
AREAS = (Kind.POLYGON, Kind.RECT, Kind.OVAL, Kind.FREEHAND, Kind.TRACED)


def read_roi_points(path: Path, hyperstack: tuple[int, int, int] = (1, 1, 1)) -> tuple[Array, list[str]]:
    """Seeds (n, 3) as `x, y, z`, z being NaN where unknown, and where in the file each is from.

    A point ROI gives its points, a line its middle vertex, and an area, drawn around a soma say, its centre.
    ImageJ numbers the planes of a `hyperstack` through its channels, then its slices, then its frames.
    """
    channels, count, frames = hyperstack
    with _reading(path):
        rows, places = [], []
        for roi in _rois(path):
            points = np.vstack(list(roi.coordinates(multi=True))).astype(float)
            if roi.roitype in (Kind.LINE, Kind.POLYLINE, Kind.FREELINE, Kind.ANGLE):
                points = points[[(len(points) - 1) // 2]]
            elif roi.roitype != Kind.POINT:
                points = (points.min(0) + points.max(0))[None] / 2 - 0.5
            own = roi.counter_positions  # of each point; the ROI's position is only the plane that was last shown
            planes = np.array(own, int) if own is not None and len(own) == len(points) else np.zeros(len(points), int)
            planes[planes == 0] = 0 if roi.z_position else max(roi.position, 0)
            slices = (planes - 1) // channels
            # A plane beyond the last stays beyond the last slice, and is refused there.
            depth = np.where(planes > 0, np.where(slices < count * frames, slices % count, slices) + 1, roi.z_position)
            rows.append(np.column_stack([points, np.where(depth > 0, depth - 1, np.nan)]))
            places += [f"ROI {roi.name or len(rows)}"] * len(points)
        return np.vstack(rows), places


def read_roi_areas(path: Path, shape: tuple[int, ...]) -> tuple[Mask, Indices]:
    """The pixels of a flat image of this `shape` whose centres lie in any of the ROIs, as a mask and its corner."""
    with _reading(path):
        rois = _rois(path)
        outlines = [[np.asarray(way, float)[:, ::-1] - 0.5 for way in roi.coordinates(multi=True)] for roi in rois]
        corners = np.vstack([way for ways in outlines for way in ways])
    low, high = (np.clip(end, 0, shape).astype(int) for end in (corners.min(0) - 1, corners.max(0) + 2))
    mask = np.zeros(high - low, bool)
    y, x = np.ogrid[low[0] : high[0], low[1] : high[1]]
    for roi, ways in zip(rois, outlines, strict=True):
        if roi.roitype not in AREAS:
            raise InputError(f"{path}: the ROI {roi.name} is a {roi.roitype.name.lower()}, and a region needs areas.")
        if roi.roitype == Kind.OVAL or roi.rounded_rect_arc_size:
            half, middle = np.array([[-1, 1], [1, 1]]) @ [[roi.top, roi.left], [roi.bottom, roi.right]] / 2
            bend = half if roi.roitype == Kind.OVAL else np.minimum(half, roi.rounded_rect_arc_size / 2)
            dy, dx = ((abs(at + 0.5 - middle[i]) - half[i] + bend[i]).clip(0) / bend[i] for i, at in enumerate((y, x)))
            mask |= dy**2 + dx**2 <= 1
        else:  # the inner outline of a composite ROI is a hole; the nudge settles a centre on an outline
            mask |= reduce(np.logical_xor, (polygon2mask(mask.shape, way - low + [1e-6, 1e-5]) for way in ways))
    return mask, low


def _rois(path: Path) -> list[roifile.ImagejRoi]:
    rois = roifile.roiread(path)
    return rois if isinstance(rois, list) else [rois]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    try:
        yield
    except Exception as error:  # roifile passes on whatever struct and zipfile raise
        raise InputError(f"{path}: not an ImageJ ROI file, or a damaged one ({error}).") from error


def write_rois(trace: Trace, path: Path) -> None:
    """A zip file for the ROI Manager with one polyline for each branch, in pixels; a stack's are projected."""
    rois = []
    for number, branch in enumerate(trace.branches, 1):
        roi = roifile.ImagejRoi.frompoints(
            trace.points[branch.nodes][:, :-3:-1].astype(np.float32), name=f"branch {number}"
        )
        roi.roitype = Kind.POLYLINE
        rois.append(roi)
    with atomic(path) as draft:
        roifile.roiwrite(draft, rois, mode="w")
