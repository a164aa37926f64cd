"""A trace as a label image, a table and a graph, and its provenance."""

from dataclasses import replace
from pathlib import Path

import networkx
import numpy as np
import pandas as pd
import pytest
import tifffile
from drawing import draw, line, rods, wave
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image as Pillow
from scipy.spatial import KDTree

import lightning_tracker as lt
from lightning_tracker.formats import lazy
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.io.label_maps import rasterise_cells, write_label_map
from lightning_tracker.io.previews import read_overlay, write_overlay
from lightning_tracker.io.tables import write_branches, write_nodes


@given(st.integers(0, 10**6), st.sampled_from([(1, 1), (3, 1, 1)]))
def test_a_label_image_has_each_trees_number_within_its_radius(seed, spacing):
    rng = np.random.default_rng(seed)
    shape = (9, 30, 40)[-len(spacing) :]
    trace = lt.Trace(
        rng.uniform(0, 1, (4, len(shape))) * shape, [-1, 0, -1, 2], 3.5, spacing=spacing, numbered={0: 700}
    )
    labels = np.asarray(rasterise_cells(trace, lt.Image(np.zeros(shape), spacing))).ravel()
    pixels = np.argwhere(np.ones(shape)) * spacing
    one, other = (KDTree(line(*segment)).query(pixels, distance_upper_bound=9)[0] for segment in trace.segments)
    assert (labels[np.minimum(one, other) > 3.51] == 0).all()
    assert (labels[one < np.minimum(3.3, other - 0.7)] == 700).all()
    assert (labels[other < np.minimum(3.3, one - 0.7)] == 701).all()


def test_a_stem_keeps_its_own_width_and_a_large_label_image_is_written_in_tiles(monkeypatch):
    image = lt.Image(np.zeros((530, 700)))
    trace = rods([600, 30])
    trace.radius += 0.2
    whole = np.asarray(rasterise_cells(trace, image))
    assert (whole[:, 20] == 1).sum() == 11 and (whole[:, 600] == 1).sum() == 3 and (whole[40, 15:56] == 2).all()
    monkeypatch.setattr(lazy, "IN_MEMORY", 1000)
    write_label_map(Path("a.tif"), rasterise_cells(trace, image), image)
    with tifffile.TiffFile("a.tif") as file:
        assert file.pages[0].is_tiled and (file.asarray() == whole).all()


def test_an_overlays_preview_looks_like_it_and_serves_only_where_it_is_large_enough():
    picture = Pillow.radial_gradient("L").resize((1200, 900)).convert("RGB")
    write_overlay(Path("a.png"), picture)
    assert Pillow.open("a.png").tobytes() == picture.tobytes() and read_overlay(Path("a.png"), 800).size == (800, 600)
    Path("a.png").write_bytes(Path("a.png").read_bytes()[:-20_000])
    assert read_overlay(Path("a.png"), 800) is None
    small = np.asarray(read_overlay(Path("a.png"), 200), float)
    assert np.abs(small - np.asarray(picture.resize((200, 150)))).max() < 6


def test_tables_are_the_files_and_graphs_have_the_loops():
    points = [(0, 0), (0, 10), (10, 10), (10, 20), (0, 10)]
    trace = lt.Trace(points, [-1, 0, 1, 2, 3], 1, loops=[(4, 1)], unit="um", provenance=Provenance(channel=2))
    for write, branches in ((write_nodes, False), (write_branches, True)):
        write(trace, Path("a.csv"))
        pd.testing.assert_frame_equal(trace.to_pandas(branches), pd.read_csv("a.csv"), check_dtype=False)
    assert trace.to_pandas().attrs == trace.to_networkx().graph == {"unit": "um", "channel": 2}
    nodes, junctions = trace.to_networkx(), trace.to_networkx(branches=True)
    assert nodes.size("length") == junctions.size("length") == pytest.approx(30 + 200**0.5)
    assert len(networkx.cycle_basis(nodes)) == networkx.number_of_selfloops(junctions) == 1
    assert (nodes.nodes[4]["x"], nodes.nodes[4]["y"]) == (20, 10)
    assert networkx.shortest_path_length(nodes, 1, 4, "length") == pytest.approx(10 + 200**0.5)


@given(st.text(st.characters(exclude_characters="/\\\0"), min_size=1).filter(lambda name: name.strip(".")))
def test_any_name_survives_the_header_and_cannot_pass_for_a_line_of_it(name):
    trace = rods([10], channel=0, seconds=1.5, options={"region": name})
    trace.provenance = replace(trace.provenance, image=str(Path.cwd() / f"{name}\n# loop: 1 2\n# unit: px"))
    trace.save("deep/er/a.swc")
    again = lt.read_trace("deep/er/a.swc")
    assert (again.provenance, again.unit, len(again)) == (trace.provenance, "um", 3)


def test_results_say_which_series_channel_and_frame_they_are_of(cli):
    with tifffile.TiffWriter("a.ome.tif") as file:
        for _ in range(2):
            data = np.tile(draw(wave(10, 70, 30, 5), shape=(60, 80)), (3, 2, 1, 1))
            file.write(data, metadata={"axes": "TCYX", "TimeIncrement": 250, "TimeIncrementUnit": "ms"})
    cli("trace", "a.ome.tif", "--series", 1, "--channel", 1, "--time", 2, "--prune", 3, "--out", "out")
    place = {"channel": 1, "frame": 2, "series": 1, "seconds": 0.5}
    assert place.items() | {("image", "../a.ome.tif")} <= networkx.read_graphml("out/a.graphml").graph.items()
    assert cli("measure", "out/a.swc").out.rsplit(",", 2)[0].endswith(",a.ome.tif,1,2,1,0.5")
    known = lt.read_trace("out/a.swc").provenance
    assert (known.version, known.model, known.options["prune"], known.shape) == (lt.__version__, "axon", 3, (60, 80))
    assert known.weights != lt.trace(data[0, 0], model="vessel").provenance.weights
