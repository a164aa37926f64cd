"""ImageJ's regions of interest. ImageJ puts a pixel's centre at +0.5 for areas, but not for lines and points."""

from pathlib import Path

import numpy as np
import roifile

from lightning_tracker.errors import InputError
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.geometry import Array
from lightning_tracker.traces import Trace

Kind = roifile.ROI_TYPE


def read_roi_points(path: Path) -> tuple[Array, list[str]]:
    """Seeds (n, 3) as `x, y, z`, z being NaN where unknown, and where in the file each is from.

    A point ROI gives its points, a line its middle vertex, and an area, drawn around a soma say, its centre.
    """
    try:
        rois = roifile.roiread(path)
        rows, places = [], []
        for roi in rois if isinstance(rois, list) else [rois]:
            points = np.vstack(list(roi.coordinates(multi=True))).astype(float)
            if roi.roitype in (Kind.LINE, Kind.POLYLINE, Kind.FREELINE, Kind.ANGLE):
                points = points[[(len(points) - 1) // 2]]
            elif roi.roitype != Kind.POINT:
                points = (points.min(0) + points.max(0))[None] / 2 - 0.5
            depth = np.full(len(points), float(roi.z_position or roi.position))
            if roi.counter_positions is not None and not roi.z_position and len(roi.counter_positions) == len(points):
                depth = np.where(np.array(roi.counter_positions) > 0, roi.counter_positions, depth)
            rows.append(np.column_stack([points, np.where(depth > 0, depth - 1, np.nan)]))
            places += [f"ROI {roi.name or len(rows)}"] * len(points)
        return np.vstack(rows), places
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
