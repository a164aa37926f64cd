from pathlib import Path

import networkx
import numpy as np
import pandas as pd
import pytest
import roifile
import tifffile
from drawing import disc, draw, line
from hypothesis import given
from hypothesis import strategies as st

import lightning_tracker as lt
from lightning_tracker.io.regions import Region, read_region
from lightning_tracker.tracing.clipping import clip_to_region

Kind = roifile.ROI_TYPE
BLANK = lt.Image(np.zeros((60, 80)))
Y, X = np.indices((60, 80))


def box(left, top, right, bottom, kind=Kind.RECT, **more):
    return roifile.ImagejRoi(roitype=kind, left=left, top=top, right=right, bottom=bottom, **more)


def polygon(*corners, kind=Kind.POLYGON):
    roi = roifile.ImagejRoi.frompoints(corners)
    roi.roitype = kind
    return roi


def pixels(*rois):
    name = "a.zip" if len(rois) > 1 else "a.roi"
    roifile.roiwrite(name, list(rois) if len(rois) > 1 else rois[0], mode="w")
    return read_region(name, BLANK, 2).holds(np.argwhere(np.ones((60, 80)))).reshape(60, 80)


def test_imagejs_areas_hold_the_pixels_whose_centres_they_enclose():
    rectangle = (X >= 10) & (X < 30) & (Y >= 5) & (Y < 20)
    assert (pixels(box(10, 5, 30, 20)) == rectangle).all()
    assert (pixels(box(10, 5, 30, 20), box(70, -9, 99, 3)) == rectangle | ((X >= 70) & (Y < 3))).all()
    assert (pixels(box(10, 5, 50, 25, Kind.OVAL)) == (((X - 29.5) / 20) ** 2 + ((Y - 14.5) / 10) ** 2 <= 1)).all()
    assert (pixels(polygon((0, 0), (40, 0), (0, 20))) == (X + 0.5 + 2 * (Y + 0.5) < 40)).all()
    ring = [[0, a, a, 1, b, a, 1, b, b, 1, a, b, 4] for a, b in ((10, 40), (20, 30))]
    holed = box(10, 10, 40, 40, multi_coordinates=np.ravel(ring).astype(np.float32), shape_roi_size=26)
    far = np.maximum(abs(X - 24.5), abs(Y - 24.5))
    assert (pixels(holed) == (far > 5) & (far < 15)).all()


def test_what_is_no_region_of_this_image_is_refused():
    with pytest.raises(lt.InputError, match="needs areas"):
        pixels(polygon((0, 0), (9, 9), (20, 3), kind=Kind.POLYLINE))
    with pytest.raises(lt.InputError, match="covers no pixel"):
        pixels(box(100, 100, 120, 120))
    tifffile.imwrite("grey.tif", X + 1)
    for region, message in (("grey.tif", "not a mask"), (np.ones((80, 60)), "must match"), ("no.roi", "no such")):
        with pytest.raises(lt.InputError, match=message):
            read_region(region, BLANK, 2)


def test_only_the_region_is_traced_and_a_cell_that_it_cuts_touches_the_edge(cli):
    shape = (300, 360)
    fibres = line((240, 260), (240, 350)), line((180, 210), (180, 280)), line((40, 20), (40, 340))
    image = np.maximum(draw(*fibres, shape=shape), 2 * (disc((240, 250), 11, shape) + disc((180, 200), 11, shape)))
    tifffile.imwrite("a.tif", image)
    roifile.roiwrite("a.roi", box(170, 150, 310, 280))
    cli("trace", "a.tif", "--region", "{stem}.roi", "--out", "traces")
    cli("measure", "traces", "--out", "out")
    cells = pd.read_csv("out/cells.csv").sort_values("y")
    assert cells[["y", "x", "length"]].to_numpy() == pytest.approx(np.array([(180, 200, 68), (240, 250, 47)]), abs=4)
    assert cells.touches_edge.tolist() == [0, 1] and pd.read_csv("out/summary.csv").trees[0] == 2
    assert lt.read_trace("traces/a.swc").provenance.region == 140 * 130

    mask = np.zeros(shape, np.uint8)
    mask[:100, 200:300] = 255
    seeded = lt.trace(image, [(40, 250)], region=mask)
    assert seeded.length == pytest.approx(99, abs=4) and seeded.points[:, 0] == pytest.approx(40, abs=0.5)
    assert sorted(seeded.stops.values()) == ["edge", "edge"] and seeded.seeds.tolist() == [[40, 250]]
    tifffile.imwrite("mask.tif", mask)
    assert (
        "outside the region"
        in cli("trace", "a.tif", "--region", "mask.tif", "--seed", "50,40", "--out", "x", status=1).err
    )
    Path("mask.tif").rename("a.mask.tif")
    command = "trace", "a.tif", "--region", "{stem}.mask.tif", "--mask", "--out", ".", "--overwrite"
    assert "is an input" in cli(*command, status=1).err


@given(st.integers(0, 10**6))
def test_a_clipped_network_has_just_the_loops_and_parts_that_are_left(seed):
    rng, grid = np.random.default_rng(seed), networkx.grid_2d_graph(5, 5)
    tree = networkx.bfs_tree(grid, (0, 0))
    nodes = list(tree)
    extra = [edge for edge in grid.edges if not tree.has_edge(*edge) and not tree.has_edge(*edge[::-1])]
    parents = [-1] + [nodes.index(next(tree.predecessors(node))) for node in nodes[1:]]
    loops = [(25 + number, nodes.index(end)) for number, (_, end) in enumerate(extra)]
    trace = lt.Trace(nodes + [end for _, end in extra], parents + [nodes.index(a) for a, _ in extra], 1, loops=loops)
    mask = rng.random((5, 5)) < 0.8
    left = grid.edge_subgraph(edge for edge in grid.edges if mask[edge[0]] and mask[edge[1]])
    clip_to_region(trace, Region(mask, np.zeros(2, int)), (5, 5)).save("a.swc")
    result = lt.read_trace("a.swc")
    assert (result.length, len(result.loops)) == (left.number_of_edges(), len(networkx.cycle_basis(left)))
    assert len(result.roots) == networkx.number_connected_components(left)
