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
AREA_KINDS = (Kind.POLYGON, Kind.RECT, Kind.OVAL, Kind.FREEHAND, Kind.TRACED)
LINE_KINDS = (Kind.LINE, Kind.POLYLINE, Kind.FREELINE, Kind.ANGLE)
OUTLINE_NUDGE = (1e-6, 1e-5)  # in pixels, y and x; it decides for a pixel whose centre lies exactly on an outline


def read_roi_points(path: Path, hyperstack: tuple[int, int, int] = (1, 1, 1)) -> tuple[Array, list[str]]:
    """Seeds (n, 3) as `x, y, z`, z being NaN where unknown, and where in the file each is from.

    A point ROI gives its points, a line its middle vertex, and an area, drawn around a soma say, its centre.
    `hyperstack` is the number of channels, slices and frames of the image that they were drawn on.
    """
    with _explain_read_errors(path):
        seeds = []
        places = []
        for number, roi in enumerate(_read_rois(path), 1):
            points = np.vstack(list(roi.coordinates(multi=True))).astype(float)
            if roi.roitype in LINE_KINDS:
                points = points[[(len(points) - 1) // 2]]
            elif roi.roitype != Kind.POINT:
                points = (points.min(0) + points.max(0))[None] / 2 - 0.5
            seeds.append(np.column_stack([points, _find_depths(roi, len(points), hyperstack)]))
            places += [f"ROI {roi.name or number}"] * len(points)
        return np.vstack(seeds), places


def _find_depths(roi: roifile.ImagejRoi, count: int, hyperstack: tuple[int, int, int]) -> Array:
    """The slice (count,), from 0, of each point of `roi`; NaN where it has none.

    ImageJ numbers the planes of a `hyperstack` through its channels, then its slices, then its frames. It counts
    planes and slices from 1, and 0 stands for none.
    """
    channels, slices, frames = hyperstack
    # Each point's own plane comes first, because the ROI's position is only the plane that was last shown.
    planes = np.zeros(count, int)
    if roi.counter_positions is not None and len(roi.counter_positions) == count:
        planes = np.array(roi.counter_positions, int)
    if not roi.z_position:
        planes[planes == 0] = max(roi.position, 0)
    through_frames = (planes - 1) // channels
    # A plane beyond the last stays beyond the last slice, so that the seed is refused as outside the image.
    depths = np.where(through_frames < slices * frames, through_frames % slices, through_frames)
    depths = np.where(planes > 0, depths, roi.z_position - 1)
    return np.where(depths >= 0, depths, np.nan)


def read_roi_areas(path: Path, shape: tuple[int, ...]) -> tuple[Mask, Indices]:
    """The pixels of a flat image of this `shape` whose centres lie in any of the ROIs, as a mask and its corner."""
    with _explain_read_errors(path):
        rois = _read_rois(path)
        outlines_by_roi = [
            [np.asarray(outline, float)[:, ::-1] - 0.5 for outline in roi.coordinates(multi=True)] for roi in rois
        ]
        vertices = np.vstack([outline for outlines in outlines_by_roi for outline in outlines])
    low = np.clip(vertices.min(0) - 1, 0, shape).astype(int)
    high = np.clip(vertices.max(0) + 2, 0, shape).astype(int)
    mask = np.zeros(high - low, bool)
    y, x = np.ogrid[low[0] : high[0], low[1] : high[1]]
    for roi, outlines in zip(rois, outlines_by_roi, strict=True):
        if roi.roitype not in AREA_KINDS:
            raise InputError(f"{path}: the ROI {roi.name} is a {roi.roitype.name.lower()}, and a region needs areas.")
        if roi.roitype == Kind.OVAL or roi.rounded_rect_arc_size:
            mask |= _fill_rounded(roi, y, x)
        else:
            # An inner outline of a composite ROI is a hole.
            polygons = (polygon2mask(mask.shape, outline - low + OUTLINE_NUDGE) for outline in outlines)
            mask |= reduce(np.logical_xor, polygons)
    return mask, low


def _fill_rounded(roi: roifile.ImagejRoi, y: Indices, x: Indices) -> Mask:
    """Which pixels (h, w) of the rows `y` (h, 1) and the columns `x` (1, w) lie in an oval or a rounded rectangle."""

    def reach_into_corner(pixels: Indices, start: int, stop: int) -> Array:
        """How far `pixels` lie beyond the straight part along one axis, in radii of the corner."""
        half_side = np.float64(stop - start) / 2
        radius = half_side if roi.roitype == Kind.OVAL else min(half_side, roi.rounded_rect_arc_size / 2)
        from_middle = abs(pixels + 0.5 - (start + stop) / 2)
        return (from_middle - half_side + radius).clip(0) / radius

    return reach_into_corner(y, roi.top, roi.bottom) ** 2 + reach_into_corner(x, roi.left, roi.right) ** 2 <= 1


def _read_rois(path: Path) -> list[roifile.ImagejRoi]:
    rois = roifile.roiread(path)
    return rois if isinstance(rois, list) else [rois]


@contextmanager
def _explain_read_errors(path: Path) -> Iterator[None]:
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    try:
        yield
    except Exception as error:  # roifile passes on whatever struct and zipfile raise
        raise InputError(f"{path}: not an ImageJ ROI file, or a damaged one ({error}).") from error


def write_rois(trace: Trace, path: Path) -> None:
    """Write a zip file for the ROI Manager with a polyline for each branch, in pixels; a stack's are projected."""
    rois = []
    for number, branch in enumerate(trace.branches, 1):
        xy = trace.points[branch.nodes][:, [-1, -2]]
        roi = roifile.ImagejRoi.frompoints(np.ascontiguousarray(xy, np.float32), name=f"branch {number}")
        roi.roitype = Kind.POLYLINE
        rois.append(roi)
    with atomic(path) as draft:
        roifile.roiwrite(draft, rois, mode="w")
