"""The set of files that tracing one image leaves."""

from pathlib import Path

from lightning_tracker.image import Image
from lightning_tracker.io.overlay import draw_overlay
from lightning_tracker.io.previews import write_overlay
from lightning_tracker.io.regions import Region
from lightning_tracker.io.tables import write_branches, write_doubts, write_nodes
from lightning_tracker.traces import Trace

RESULT_SUFFIXES = (".nodes.csv", ".branches.csv", ".doubts.csv", ".graphml", ".png", ".swc")
ROIS_SUFFIX = ".rois.zip"
MASK_SUFFIX = ".mask.tif"


def write_results(
    image: Image,
    trace: Trace,
    folder: Path,
    stem: str,
    dark: bool = False,
    rois: bool = False,
    mask: bool = False,
    region: Region | None = None,
) -> None:
    """Write `<stem>` + each of `RESULT_SUFFIXES`. The SWC file comes last, so that it marks a finished image."""
    nodes, branches, doubts, graph, picture, swc = (folder / f"{stem}{suffix}" for suffix in RESULT_SUFFIXES)
    if rois:
        from lightning_tracker.io.rois import write_rois

        write_rois(trace, folder / f"{stem}{ROIS_SUFFIX}")
    if mask:
        from lightning_tracker.io.label_maps import rasterise_cells, write_label_map

        write_label_map(folder / f"{stem}{MASK_SUFFIX}", rasterise_cells(trace, image), image)
    write_nodes(trace, nodes)
    write_branches(trace, branches)
    write_doubts(trace, doubts)
    trace.save(graph)
    write_overlay(picture, draw_overlay(image, trace, dark, region))
    trace.save(swc)
