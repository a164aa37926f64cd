from pathlib import Path

import numpy as np
import pytest
import roifile
from hearing import warned
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pixels import written

import lightning_tracker as lt
from lightning_tracker.io.rois import write_rois
from lightning_tracker.io.seeds import read_seeds

FLAT = lt.Image(np.zeros((100, 200)))
STACK = lt.Image(np.zeros((10, 100, 200)), (2, 0.5, 0.5), "um")
EXPECTED = np.array([[20.25, 150.5], [7, 3]])


def read(text, image=FLAT, name="seeds.csv", encoding="utf-8", units=None):
    Path(name).write_bytes(text.encode(encoding))
    return read_seeds(Path(name), image, units)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n150.5,20.25\n3,7\n",
        "150.5, 20.25\r3, 7",
        "Y\tname\tX\r\n20.25\tsoma, left\t150.5\r\n7\t\t3\r\n",
        "Seeds of cell 4\n\nX;Y\n150,5;20,25\n;\n3;7\n",
        "150,5;20,25\n3;7\n",
        '"x (px)","y (px)"\n"150,5","20,25"\n3,7\n',
        "# by hand\n  150.5  20.25\n3e0 +7\n",
        "sep=;\nx;y;z\n150.5;20.25;4\n3;7;4",
        " ,Area,Mean,X,Y\n1,0,88,150.5,20.25\n2,0,90,3,7\n",
        "index,axis-0,axis-1\n0,20.25,150.5\n1,7,3\n",
        "x,y,z,confidence,radius\n150.5,20.25,0,0.9,1\n3,7,0,1,2\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_tables_as_people_save_them(text, encoding):
    assert np.array_equal(read(text, encoding=encoding), EXPECTED)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(st.integers(0, 1990), st.integers(0, 990)), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (" ", ",")]),
    st.booleans(),
)
def test_any_points_survive_any_dialect(tenths, dialect, header):
    delimiter, decimal_mark = dialect
    rows = [delimiter.join(str(value / 10).replace(".", decimal_mark) for value in point) for point in tenths]
    if header:
        rows.insert(0, delimiter.join("xy"))
    assert np.array_equal(read("\n".join(rows)), np.array(tenths)[:, ::-1] / 10)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("index,axis-0,axis-1,axis-2\n0,4,20,150\n", {}),
        ("x (µm),y (µm),z (µm)\n75,10,8\n", dict(encoding="cp1252")),
        ("x_nm,y_nm,z_nm\n75000,10000,8000\n", {}),
        (" ,X,Y,Slice\n1,75,10,5\n", dict(units="physical")),
        ("x,y,z,confidence,radius\n75,10,8,1,1\n", dict(units="physical")),
        (
            "##x,y,z,radius,shape,name,comment, color_r,color_g,color_b\n151.000, 21, 5, 0, 0, , , 255,0,0\n",
            dict(name="a.marker"),
        ),
        ("# x,y,z\nz,y,x\n4,20,150\n", {}),
    ],
)
def test_one_point_of_a_stack_from_each_program(text, options):
    assert read(text, STACK, **options) == pytest.approx(np.array([[4, 20, 150]]))


@pytest.mark.parametrize(
    ("text", "image", "words"),
    [
        ("x,y\n1,1\n\n812,4\n", FLAT, "line 4: x = 812 lies outside the 200 × 100 image.*--seed-units physical"),
        ("x,y\n1,1\n2,n/a\n", FLAT, "line 3: y must be a plain number"),
        ("x,y\n1,1\n#DIV/0!,2\n", FLAT, "line 3: x must be a plain number"),
        ("x,y\n1,5,2,5\n", FLAT, "line 2.*decimal commas"),
        ("1,2,3,4\n", FLAT, "4 columns and no header"),
        ("x,y\n", FLAT, "no seeds"),
        ("x (um),y (um)\n1,1\n", FLAT, "no pixel size"),
        ("x,y,z,confidence,radius\n1,1,1,1,1\n", STACK, "SNT.*--seed-units"),
        (" ,X,Y\n1,5,5\n", STACK, "ImageJ.*--seed-units"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(text, image, words):
    with pytest.raises(lt.InputError, match=words):
        read(text, image)


def test_imagej_rois_in_and_out():
    points = roifile.ImagejRoi.frompoints(EXPECTED[:, ::-1], name="clicks", z=4)
    points.roitype = roifile.ROI_TYPE.POINT
    box = roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT, name="soma", left=10, right=21, top=30, bottom=35)
    points.tofile("a.roi")
    roifile.roiwrite("RoiSet.zip", [points, box])
    assert np.array_equal(read_seeds(Path("a.roi"), FLAT), EXPECTED)
    expected = [[4, 20.25, 150.5], [4, 7, 3], [np.nan, 32, 15]]
    assert np.array_equal(read_seeds(Path("RoiSet.zip"), STACK), expected, equal_nan=True)

    write_rois(lt.Trace(EXPECTED, [-1, 0], 1, spacing=(3, 3), unit="um"), Path("out.zip"))
    (branch,) = roifile.roiread("out.zip")
    assert branch.roitype == roifile.ROI_TYPE.POLYLINE and np.array_equal(branch.coordinates(), EXPECTED[:, ::-1])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,x,y\nMAX_a.tif,150.5,20.25\nmean one,3,7\nTotal,153.5,27.25\n", "Total in line 4"),
        ("x;y;\n150,5;20,25;\n3;7;\n76,75;13,6;Mittelwert:\n", "Mittelwert: in line 4"),
        ("x,y\n150.5,20.25\nGrand Total,20.25\n3,7\n", "Grand Total in line 3"),
        (" ,Label,X,Y\n1,,150.5,20.25\n2,,3,7\n3,Mean,77,14\n4,SD,104,9\n5,Min,3,7\n6,Max,150,20\n", "SD in line 5"),
    ],
)
def test_a_row_that_sums_up_is_no_seed(text, words):
    with warned(words) as heard:
        assert np.array_equal(read(text), EXPECTED)
    assert len(heard) == 1


def with_origin(**notes):
    metadata = dict(axes="ZYX", spacing=2, xorigin=20, yorigin=-4.5, zorigin=1) | notes
    return lt.read_image(written(np.zeros((10, 100, 200), np.uint8), imagej=True, resolution=(2, 2), metadata=metadata))


def test_physical_seeds_count_from_the_origin_as_in_imagej():
    """In ImageJ, x = (pixel − xorigin) × the pixel's width."""
    image = with_origin(unit="um")
    with pytest.warns(lt.TracingWarning, match="x = 20, y = -4.5, z = 1. Results count from its first pixel"):
        assert read("x (um),y (um),z (um)\n-5,10,8", image).tolist() == [[5, 15.5, 10]]
    with pytest.warns(lt.TracingWarning, match="origin"):
        assert read(" ,X,Y,Slice\n1,-5,10,5", image, units="physical").tolist() == [[4, 15.5, 10]]
    with pytest.warns(lt.TracingWarning, match="origin"):
        assert read(" ,X,Y,Slice\n1,-5,10,5", with_origin(unit="pixel")).tolist() == [[4, 5.5, 15]]
    assert read("x,y,z\n5,10,8", image).tolist() == [[8, 10, 5]]
    with pytest.raises(lt.InputError, match="mirrored"):
        read("x (um),y (um)\n5,10", with_origin(unit="um", inverty=True))
    lt.Trace([[1, 2, 3]], [-1], 1, provenance=image.provenance).save("a.swc")
    assert lt.read_trace("a.swc").provenance.origin == (1, -4.5, 20)


@given(st.integers(1, 4), st.integers(1, 3), st.booleans(), st.data())
def test_points_on_a_hyperstack_store_running_numbers(channels, frames, from_manager, data):
    planes = list(np.ndindex(frames, 10, channels))  # in ImageJ's order
    clicked = data.draw(st.lists(st.integers(0, len(planes) - 1), min_size=2, max_size=2))
    roi = roifile.ImagejRoi.frompoints(EXPECTED[:, ::-1], z=3 if from_manager else None)
    roi.roitype = roifile.ROI_TYPE.POINT
    roi.counters = np.zeros(2)
    roi.counter_positions = np.add(clicked, 1)
    roifile.roiwrite("a.roi", roi)
    assert read_seeds(Path("a.roi"), STACK, None, (channels, frames))[:, 0].tolist() == [planes[n][1] for n in clicked]
    roi.counter_positions[0] = 2 * len(planes)
    roifile.roiwrite("a.roi", roi)
    with pytest.raises(lt.InputError, match="outside"):
        read_seeds(Path("a.roi"), STACK, None, (channels, frames))
