import gzip
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import lightning_tracker as lt
from lightning_tracker.io.tables import write_nodes


def read(text, name="a.swc", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return lt.read_trace(name)


def edges(trace):
    return sorted(map(tuple, trace.segments.reshape(-1, 2 * trace.dims).round(2).tolist()))


@pytest.mark.parametrize(
    "text",
    [
        "1 2 0 0 0 1 -1\n2 2 3 4 0 1 1\n3 2 3 6.5 0 1 2\n",
        "# µm?\r\n\r\n 1\t274  0 0 0 1 -1 \r\n2 0 3 4 0 1 1 # note\r\n3 2 3 6.5 0 1 2 7 7 7 0\r\n",
        "0.0 2.0 0 0 0 1 -1.0\n1.0 2 3 4 0 1 0.0\n2e0 2 3 6.5 0 1 1",
        "30 2 3 6.5 0 1 7\n7 2 3 4 0 1 12\n12 2 0 0 0 1 0\n",
        "n,type,x,y,z,r,parent\n1,1,0,0,0,1,-1\n2, 2, 3, 4, 0, 1, 1\n3,2,3,6.5,0,1,2\n",
        "1;2;0;0;0;1;-1\n2;2;3;4;0;1;1\n3;2;3;6,5;0;1;2\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_swc_as_tools_write_it(text, encoding):
    assert edges(read(text, encoding=encoding)) == [(0, 0, 4, 3), (4, 3, 6.5, 3)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 2 0 0 0 1 -1\n1 2 1 1 0 1 -1", "two nodes have the id 1"),
        ("1 2 0 0 0 1 -1\n2 2 1 1 0 1 9", "node 2 names the parent 9"),
        ("5 2 0 0 0 1 2\n2 2 0 0 0 1 3\n3 2 1 1 0 1 2", "node [23] is its own ancestor"),
        ("1 2 0 0 0 1 -1\n2 2 1 1", "line 2"),
        ("1 2 nan 0 0 1 -1", "line 1"),
        ("", "no SWC nodes"),
        ("# lightning_tracker SWC, format 7\n", "Upgrade"),
    ],
)
def test_faults_are_named(text, words):
    with pytest.raises(lt.InputError, match=words):
        read(text)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 10**6), st.sampled_from([(1, 1), (0.02, 0.02), (2.5, 0.33, 0.33)]))
def test_a_forest_survives_writing_and_shuffling(seed, spacing):
    rng = np.random.default_rng(seed)
    parents = [rng.integers(-1, node) if node else -1 for node in range(15)]
    values = rng.uniform(0.5, 1, (3, 15))
    trace = lt.Trace(rng.uniform(0, 500, (15, len(spacing))), parents, *values, spacing=spacing, unit="um")
    trace.save("a.swc")
    write_nodes(trace, Path("a.nodes.csv"))
    rows = np.loadtxt("a.swc")
    again = lt.read_trace("a.swc")
    assert rows.shape == (15, 7) and rows[:, 0].tolist() == list(range(1, 16)) and (rows[:, 6] < rows[:, 0]).all()
    assert (again.unit, again.spacing, again.parents.tolist()) == ("um", spacing, parents)
    assert again.points == pytest.approx(trace.points, abs=1e-3)
    assert np.array([again.radius, again.confidence, again.entropy]) == pytest.approx(values, abs=1e-3)
    np.savetxt("shuffled.swc", rng.permutation(rows))
    assert np.allclose(edges(lt.read_trace("shuffled.swc")), edges(again), atol=0.011)


def test_snt_traces_with_a_branch_and_a_fitted_path():
    def path(attributes, *points):
        return (
            f"<path {attributes}>"
            + "".join(f'<point x="0" y="0" z="0" xd="{x}" yd="{y}" zd="0"/>' for x, y in points)
            + "</path>"
        )

    xml = (
        '<tracings><samplespacing x="0.5" y="0.5" z="1" units="microns"/>'
        + path('id="0" usefitted="true" fitted="1"', (9, 9), (99, 99))
        + path('id="1" fittedversionof="0"', (0, 0), (4, 0), (8, 0))
        + path('id="2" startson="0" startx="4" starty="0.2" startz="0"', (4, 1), (4, 5))
        + "</tracings>"
    )
    Path("a.traces").write_bytes(gzip.compress(xml.encode()))
    trace = lt.read_trace("a.traces")
    assert (trace.length, trace.unit, trace.points[trace.branch_points].tolist()) == (13, "um", [[0, 8]])
    with pytest.raises(lt.InputError, match="damaged"):
        read(xml[:-30], "cut.traces")


def test_neuronj():
    text = (
        "// NeuronJ Data File - DO NOT CHANGE|1.4.3|// Parameters|1|2.0|// Tracing N1|1|0|0|Default"
        "|// Segment 1 of Tracing N1|0|0|3|4|// Segment 2 of Tracing N1|3|6|// Tracing N2|2|0|0|Default"
        "|// Segment 1 of Tracing N2|9|9|9|10|// End of NeuronJ Data File"
    )
    assert edges(read(text.replace("|", "\n"), "a.ndf")) == [(0, 0, 4, 3), (4, 3, 6, 3), (9, 9, 10, 9)]


PLACES = st.lists(st.tuples(st.integers(0, 999), st.integers(0, 999)), min_size=2, max_size=30, unique=True)


def links_of(trace):
    return sorted(sorted(map(tuple, segment[:, ::-1].tolist())) for segment in trace.segments)


@given(PLACES, st.randoms(), st.booleans())
def test_any_snt_paths_in_any_order_give_their_tree(places, random, is_compressed):
    paths, links, elements = [], [], []
    while places:
        size = random.randint(2, 4)
        points, places = places[:size], places[size:]
        start = ""
        links += pairwise(points)
        if paths:
            parent = random.randrange(len(paths))
            x, y = random.choice(paths[parent])
            start = f'startson="{parent}" startx="{x}" starty="{y}" startz="0"'
            links.append(((x, y), points[0]))
        # Old files have only the pixels.
        rows = (f'<point x="{2 * x}" y="{2 * y}" z="0"/>' for x, y in points)
        elements.append(f'<path id="{len(paths)}" {start}>{"".join(rows)}</path>')
        paths.append(points)
    random.shuffle(elements)
    xml = f'<tracings><samplespacing x="0.5" y="0.5" z="1" units="um"/>{"".join(elements)}</tracings>'.encode()
    data = gzip.compress(xml) if is_compressed else xml
    Path("a.traces").write_bytes(data)
    assert links_of(lt.read_trace("a.traces")) == sorted(map(sorted, links))
    Path("a.traces").write_bytes(data[: random.randrange(len(data))])
    with pytest.raises(lt.InputError, match="damaged"):
        lt.read_trace("a.traces")


@given(st.lists(PLACES, min_size=1, max_size=3), st.integers(1, 5), st.sampled_from(["\n", "\r\n"]), st.randoms())
def test_any_neuronj_tracings_in_any_segments(tracings, size, ending, random):
    lines = ["// NeuronJ Data File - DO NOT CHANGE", "1.4.3", "// Parameters", "1", "2.0"]
    for number, points in enumerate(tracings, 1):
        lines += [f"// Tracing N{number}", str(number), "0", "0", "Default"]
        for start in range(0, len(points), size):
            lines += [f"// Segment {start // size + 1} of Tracing N{number}"]
            lines += [str(value) for point in points[start : start + size] for value in point]
    trace = read(ending.join([*lines, "// End of NeuronJ Data File"]), "a.ndf")
    assert links_of(trace) == sorted(sorted(link) for points in tracings for link in pairwise(points))
    with pytest.raises(lt.InputError, match="truncated"):
        read(ending.join(lines[: random.randint(1, len(lines))]), "a.ndf")
