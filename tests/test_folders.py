from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pixels import FIVE, FLAT, STACK, written

import lightning_tracker as lt
from lightning_tracker.io.folders import arrange_files

pytestmark = pytest.mark.filterwarnings("ignore:.*slices of one stack")


def test_a_folder_of_slices_is_in_the_order_of_their_numbers():
    Path("stack").mkdir()
    for number, plane in enumerate(STACK, 8):
        written(plane, f"stack/cell3 z{number}.tif")
    with pytest.warns(lt.TracingWarning, match="z8.tif first"):
        assert np.array_equal(lt.read_image("stack").data, STACK)
    Path("stack/cell3 z10.tif").unlink()
    with pytest.raises(lt.InputError, match="missing after cell3 z9"):
        lt.read_image("stack")
    written(FLAT, "stack/other.tif")
    with pytest.raises(lt.InputError, match="one by one"):
        lt.read_image("stack")


def write_folder(pattern, frames=1, names=("DAPI", "Cy5", "GFP")):
    Path("f").mkdir()
    for t, z, c in np.ndindex(frames, 5, 3):
        written(FIVE[t, z, c], "f/" + pattern.format(t=t, z=z + 8, c=c, name=names[c], n=3 * z + c))
    return "f"


@pytest.mark.parametrize(
    ("pattern", "channel", "options"),
    [
        ("Series007_z{z:02}_ch{c:02}.tif", 2, {}),
        ("cell 3 C{c}Z{z}.tif", "c2", {}),
        ("TSeries-001_Cycle00001_Ch{c}_{z:06}.tif", "ch2", {}),
        ("a_channel_{c}_slice_{z}.tif", 2, {}),
        ("{name}-z{z}.tif", "gfp", {}),
        ("img_000000000_{name}_{z:03}.tif", "GFP", dict(axes="CZYX")),
        ("a_{z}_{c}.tif", 2, dict(axes="ZCYX")),
        ("plane{n}.tif", 2, dict(interleaved=3)),
    ],
)
def test_a_file_for_each_slice_and_channel(pattern, channel, options):
    assert np.array_equal(lt.read_image(write_folder(pattern), channel, **options).data, FIVE[0, :, 2])
    with pytest.warns(lt.TracingWarning, match="first of its 3 channels"):
        lt.read_image("f", **options)


@pytest.mark.parametrize(("letter", "option"), [("t", "time"), ("pos", "series")])
def test_time_and_positions_are_not_depth(letter, option):
    write_folder(f"a_{letter}{{t}}_z{{z}}_ch{{c}}.tif", 2)
    assert np.array_equal(lt.read_image("f", 1, **{option: 1}).data, FIVE[1, :, 1])


def test_a_stack_for_each_channel():
    Path("f").mkdir()
    for c in range(3):
        written(FIVE[0, :, c], f"f/a_ch{c}.tif", imagej=True, metadata={"axes": "ZYX", "unit": "um", "spacing": 2})
    image = lt.read_image("f", 1)
    assert np.array_equal(image.data, FIVE[0, :, 1]) and image.spacing == (2, 1, 1)


@pytest.mark.parametrize("pattern", ["a_{z}_{c}.tif", "{name}_{z}.tif"])
def test_names_that_do_not_say_what_they_count_are_not_guessed(pattern):
    with pytest.raises(lt.InputError, match=r"--axes.*one by one"):
        lt.read_image(write_folder(pattern))


def test_a_stray_of_another_kind_is_left_out():
    Path(write_folder("z{z}_ch{c}.tif"), "thumbnail.bmp").touch()
    with pytest.warns(lt.TracingWarning, match="leaving out.*thumbnail.bmp"):
        assert np.array_equal(lt.read_image("f", 0).data, STACK)


@pytest.mark.parametrize("blank", [[0, 3], [2]])
def test_blank_slices_of_a_probability_map_are_read_as_the_others_are(blank):
    probabilities = np.random.default_rng(0).dirichlet([1, 1, 1], (5, 20, 30))
    probabilities[blank] = 1, 0, 0
    Path("f").mkdir()
    for z, plane in enumerate(probabilities):
        written(plane, f"f/z{z}.tif", photometric="rgb")
    with pytest.warns(lt.TracingWarning, match="first of its 3 channels"):
        assert np.array_equal(lt.read_image("f").data, probabilities[..., 0])


def test_a_missing_file_is_named():
    Path(write_folder("z{z}_ch{c}.tif"), "z10_ch1.tif").unlink()
    with pytest.raises(lt.InputError, match="z10 and ch1 is missing"):
        lt.read_image("f", 0)


@given(
    st.permutations(["p", "t", "z", "ch"]),
    st.tuples(*[st.integers(2, 3)] * 4),
    st.sampled_from(["_", "-", " ", ".", ""]),
    st.sampled_from([0, 1, 8, 99]),
    st.integers(1, 4),
    st.randoms(),
)
def test_any_order_of_labelled_numbers(labels, counts, separator, first, digits, random):
    def name(place):
        numbers = dict(zip(["p", "t", "z", "ch"], place, strict=True))
        return Path("day2_" + separator.join(f"{label}{first + numbers[label]:0{digits}}" for label in labels) + ".tif")

    files = [name(place) for place in np.ndindex(counts)]
    assert arrange_files(Path(), random.sample(files, len(files)), "", None).files.ravel().tolist() == files
