import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from pixels import FIVE, STACK

import lightning_tracker as lt

pytestmark = pytest.mark.filterwarnings("error::lightning_tracker.TracingWarning")


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(version):
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    scaling = [{"type": "scale", "scale": [1, 1, 2000, 500, 500]}]
    metadata = {"multiscales": [{"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": scaling}]}]}
    group = zarr.create_group(
        "a.ome.zarr", zarr_format=version, attributes=metadata if version == 2 else {"ome": metadata}
    )
    group.create_array("s0", data=FIVE.swapaxes(1, 2))
    image = lt.read_image("a.ome.zarr", channel=1, time=1)
    assert np.array_equal(image.data, FIVE[1, :, 1]) and image.spacing == (2, 0.5, 0.5)


def write_zarr(data, axes, of_level, of_image=(), **more):
    scales = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": of_level}]}
    metadata = {"multiscales": [scales | {"coordinateTransformations": list(of_image)}], **more}
    zarr.create_group("a.zarr", zarr_format=2, attributes=metadata, overwrite=True).create_array("0", data=data)
    return "a.zarr"


def spatial_axes(names="zyx", **unit):
    return [{"name": name, "type": "space", **unit} for name in names]


def transforms(scale, translation=(0, 0, 0)):
    return [{"type": "scale", "scale": list(scale)}, {"type": "translation", "translation": list(translation)}]


SCALES, SHIFTS = st.tuples(*[st.floats(0.1, 5)] * 3), st.tuples(*[st.floats(-500, 500)] * 3)


@given(SCALES, SHIFTS, SCALES, SHIFTS)
def test_the_transformations_apply_in_their_order(scale, shift, outer_scale, outer_shift):
    image = lt.read_image(
        write_zarr(
            STACK, spatial_axes(unit="micrometer"), transforms(scale, shift), transforms(outer_scale, outer_shift)
        )
    )
    pixel = np.array([3, 7, 11])
    assert (pixel - (image.provenance.origin or 0 * pixel)) * image.spacing == pytest.approx(
        (pixel * scale + shift) * outer_scale + outer_shift, abs=0.01
    )


def test_axes_of_any_name_and_labelled_channels():
    axes = [{"name": "stain", "type": "channel"}, *spatial_axes(("plane", "row", "column"), unit="micrometer")]
    omero = {"channels": [{"label": label} for label in ("DAPI", "GFP", "RFP")]}
    image = lt.read_image(
        write_zarr(FIVE[0].swapaxes(0, 1), axes, transforms((1, 2, 0.4, 0.5))[:1], omero=omero), "GFP"
    )
    assert np.array_equal(image.data, FIVE[0, :, 1]) and (image.spacing, image.unit) == ((2, 0.4, 0.5), "um")


def test_scales_without_a_unit_keep_their_proportions():
    with pytest.warns(lt.TracingWarning, match="no unit.*--spacing 0.5,0.5,2"):
        image = lt.read_image(write_zarr(STACK, spatial_axes(), transforms((2, 0.5, 0.5))))
    assert (image.spacing, image.unit) == ((4, 1, 1), "px")
    assert lt.read_image(write_zarr(STACK, spatial_axes(), transforms((1, 1, 1)))).spacing == (1, 1, 1)
