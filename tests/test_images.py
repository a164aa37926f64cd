import os
import struct
import sys
import types
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from drawing import draw, wave
from PIL import Image as Pillow
from pylibCZIrw import czi

import lightning_tracker as lt
from lightning_tracker.formats.units import microns

RNG = np.random.default_rng(0)
FLAT = RNG.integers(0, 256, (20, 30), np.uint8)
FIVE = RNG.integers(0, 4096, (2, 5, 3, 20, 30), np.uint16)  # t, z, c, y, x
STACK = FIVE[0, :, 0]
pytestmark = pytest.mark.filterwarnings("error::lightning_tracker.TracingWarning")


def written(data, name="a.tif", **options):
    tifffile.imwrite(name, data, **options)
    return name


def same_picture(image, expected):
    return image.data.shape == expected.shape and np.corrcoef(image.data.ravel(), expected.ravel())[0, 1] > 0.99999


@pytest.mark.parametrize(
    "options",
    [
        *(dict(compression=name) for name in ("lzw", "zlib", "packbits", "zstd")),
        *(dict(bigtiff=True), dict(byteorder=">"), dict(tile=(16, 16)), dict(bitspersample=12)),
    ],
    ids=str,
)
def test_encodings_do_not_change_pixels(options):
    assert np.array_equal(lt.read_image(written(STACK[0], **options)).data, STACK[0])


@pytest.mark.parametrize(
    "data",
    [FLAT > 100, FLAT.astype(np.int16) - 300, FLAT.astype(np.uint32) << 20, FLAT / 7],
    ids=lambda d: str(d.dtype),
)
def test_pixel_types(data):
    assert np.array_equal(lt.read_image(written(data, photometric="minisblack")).data, data)


def test_palettes_and_min_is_white_read_as_they_look():
    order = RNG.permutation(256).astype(np.uint8)
    colours = np.tile(np.argsort(order).astype(np.uint16) * 257, (3, 1))
    assert same_picture(lt.read_image(written(order[FLAT], colormap=colours)), FLAT)
    assert same_picture(lt.read_image(written(FLAT, colormap=colours, imagej=True)), FLAT)  # only a display table
    assert same_picture(lt.read_image(written(255 - FLAT, photometric="miniswhite")), FLAT)
    picture = Pillow.fromarray(order[FLAT])
    picture.putpalette((colours.T // 257).astype(np.uint8).tobytes())
    picture.save("a.png")
    assert same_picture(lt.read_image("a.png"), FLAT)


def test_colour():
    rgba = np.stack([0 * FLAT, FLAT, 0 * FLAT + 9, 0 * FLAT + 255], -1)
    assert same_picture(lt.read_image(written(rgba)), FLAT)
    assert (lt.read_image("a.tif", channel=2).data == 9).all()
    Path("deep.png").write_bytes(imagecodecs.png_encode(np.repeat(FLAT[..., None], 3, -1).astype(np.uint16)))
    assert same_picture(lt.read_image("deep.png"), FLAT)
    Pillow.fromarray(np.stack([0 * FLAT] * 3 + [FLAT // 4 * (FLAT > 200)], -1)).save("ink.png")
    assert same_picture(lt.read_image("ink.png"), -1.0 * (FLAT // 4 * (FLAT > 200)))


@pytest.mark.parametrize("slices", [3, 4])
def test_a_thin_stack_is_not_colour(slices):
    assert lt.read_image(written(STACK[:slices], imagej=True, metadata={"axes": "ZYX"})).data.shape == (slices, 20, 30)
    written(STACK[:slices], photometric="rgb", planarconfig="separate")  # what tifffile does unasked
    with pytest.raises(lt.InputError, match="--axes ZYX"):
        lt.read_image("a.tif")
    assert np.array_equal(lt.read_image("a.tif", axes="zyx").data, STACK[:slices])


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_channels_and_time_are_not_depth_and_the_choice_is_said(flavour):
    written(FIVE, metadata={"axes": "TZCYX"}, photometric="minisblack", **{flavour: True})
    assert np.array_equal(lt.read_image("a.tif", channel=2, time=1).data, FIVE[1, :, 2])
    with pytest.warns(lt.TracingWarning) as heard:
        assert np.array_equal(lt.read_image("a.tif").data, STACK)
    assert ["--time" in str(heard[0].message), "--channel" in str(heard[1].message)] == [True, True]
    with pytest.raises(lt.InputError, match="no channel 3"):
        lt.read_image("a.tif", channel=3, time=0)


def test_unnamed_axes():
    np.save("a.npy", FIVE[0])
    with pytest.raises(lt.InputError, match=r"5 × 3 × 20 × 30.*--axes"):
        lt.read_image("a.npy")
    assert np.array_equal(lt.read_image("a.npy", 1, axes="ZCXY").data, FIVE[0, :, 1].swapaxes(1, 2))
    with tifffile.TiffWriter("paged.tif") as file:
        for plane in STACK:
            file.write(plane)
    with pytest.warns(lt.TracingWarning, match="5 planes as depth"):
        assert np.array_equal(lt.read_image("paged.tif").data, STACK)


@pytest.mark.parametrize(
    ("options", "spacing"),
    [
        (dict(imagej=True, resolution=(4, 2), metadata=dict(axes="ZYX", unit="\\u00B5m", spacing=3)), (3, 0.5, 0.25)),
        (
            dict(imagej=True, resolution=(0.01, 0.01), metadata=dict(axes="ZYX", unit="nm", spacing=700)),
            (0.7, 0.1, 0.1),
        ),
        (
            dict(
                ome=True,
                metadata=dict(
                    axes="ZYX", PhysicalSizeX=0.2, PhysicalSizeY=0.2, PhysicalSizeZ=900, PhysicalSizeZUnit="nm"
                ),
            ),
            (0.9, 0.2, 0.2),
        ),
        (dict(resolution=(20000, 20000), resolutionunit="centimeter"), (0.5, 0.5)),
        (dict(resolution=(72, 72), resolutionunit="inch"), None),
        (dict(imagej=True, resolution=(300, 300), metadata=dict(unit="inch")), None),
        (dict(imagej=True, resolution=(1, 1), metadata=dict(unit="pixel")), None),
    ],
)
def test_calibration(options, spacing):
    image = lt.read_image(written(STACK if spacing and len(spacing) == 3 else FLAT, **options))
    assert (image.unit, image.spacing) == ("um" if spacing else "px", pytest.approx(spacing or (1, 1)))
    assert lt.read_image("a.tif", spacing=(7, 2, 2)).spacing[-1] == 2


def test_spellings_of_units():
    spellings = ["µm", "μm", "um", "\\u03BCm", "Microns", "micrometer", "Âµm", "nanometer", "mm", "pixel", None]
    assert [microns(unit) for unit in spellings] == [1] * 7 + [1e-3, 1e3, None, None]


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


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(version):
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    steps = [{"type": "scale", "scale": [1, 1, 2000, 500, 500]}]
    notes = {"multiscales": [{"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": steps}]}]}
    group = zarr.create_group("a.ome.zarr", zarr_format=version, attributes=notes if version == 2 else {"ome": notes})
    group.create_array("s0", data=FIVE.swapaxes(1, 2))
    image = lt.read_image("a.ome.zarr", channel=1, time=1)
    assert np.array_equal(image.data, FIVE[1, :, 1]) and image.spacing == (2, 0.5, 0.5)


def test_czi():
    with czi.create_czi("a.czi") as file:
        for z, c in np.ndindex(5, 3):
            file.write(FIVE[0, z, c][..., None], plane={"Z": z, "C": c})
        file.write_metadata(scale_x=2e-7, scale_y=2e-7, scale_z=1e-6)
    image = lt.read_image("a.czi", channel=2)
    assert np.array_equal(image.data, FIVE[0, :, 2]) and image.spacing == pytest.approx((1, 0.2, 0.2))


def test_lif():
    dimensions = "".join(
        f'<DimensionDescription DimID="{i + 1}" NumberOfElements="{n}" Origin="0"'
        f' Length="{(n - 1) * size}" Unit="m" BytesInc="{step}" BitInc="0"/>'
        for i, (n, size, step) in enumerate([(30, 2e-7, 2), (20, 2e-7, 60), (5, 1e-6, 1200)])
    )
    channel = (
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" BytesInc="0" BitInc="0"'
        ' Min="0" Max="65535" Unit="" LUTName="Gray" IsLUTInverted="0" NameOfMeasuredQuantity=""/>'
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="a"><Children><Element Name="s"><Data><Image>'
        f"<ImageDescription><Channels>{channel}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
        "</Image></Data>"
        f'<Memory Size="{STACK.nbytes}" MemoryBlockID="MemBlock_1"/>'
        "</Element></Children></Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 34, 0x2A, STACK.nbytes, 0x2A, 10) + "MemBlock_1".encode("utf-16-le")
    Path("a.lif").write_bytes(header + block + STACK.tobytes())
    image = lt.read_image("a.lif")
    assert np.array_equal(image.data, STACK) and image.spacing == pytest.approx((1, 0.2, 0.2))


def test_nd2_through_a_stand_in_for_its_reader(monkeypatch):
    """Nothing open writes ND2, so this only tests our side: the axes, the position and the voxel size."""

    class File:
        def __init__(self, path):
            self.sizes = dict(zip("PZCYX", FIVE.shape, strict=True))
            self.asarray = lambda position: FIVE[position : position + 1]
            self.voxel_size = lambda: types.SimpleNamespace(x=0.2, y=0.2, z=1.5)
            named = [types.SimpleNamespace(channel=types.SimpleNamespace(name=name)) for name in ("a", "b", "GFP")]
            self.metadata = types.SimpleNamespace(channels=named)

        def __enter__(self):
            return self

        def __exit__(self, *error):
            pass

    Path("a.nd2").touch()
    monkeypatch.setitem(sys.modules, "nd2", types.SimpleNamespace(ND2File=File))
    image = lt.read_image("a.nd2", channel="gfp", series=1)
    assert np.array_equal(image.data, FIVE[1, :, 2]) and image.spacing == (1.5, 0.2, 0.2)
    monkeypatch.setitem(sys.modules, "nd2", None)
    with pytest.raises(lt.InputError, match=r"\[formats\]"):
        lt.read_image("a.nd2")


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.97])
@pytest.mark.parametrize("kind", ["imagej", "zlib", "pages", "png", "jpg", "npy"])
def test_a_truncated_file_is_refused(kind, share):
    path = Path("a.tif" if kind in ("imagej", "zlib", "pages") else f"a.{kind}")
    if path.suffix == ".tif":
        written(
            STACK, **{"imagej": dict(imagej=True), "zlib": dict(compression="zlib"), "pages": dict(metadata=None)}[kind]
        )
    else:
        np.save(path, STACK) if kind == "npy" else Pillow.fromarray(np.tile(FLAT, (1, 1))).save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size) - 20 * (share > 0.9)])
    with pytest.raises(lt.InputError, match="cannot be read"):
        lt.read_image(path)


CURVE = wave()
CLEAN = np.rint(draw(CURVE).clip(0) * 150)


def spoilt(value, share):
    return np.where(np.random.default_rng(1).random(CLEAN.shape) < share, value, CLEAN)


@pytest.mark.parametrize(
    ("image", "within"),
    [
        (CLEAN.astype(np.uint8), 0.01),
        ((CLEAN * 200 + 9000).astype(np.uint16), 0.01),
        (CLEAN.astype(np.int64) + 2**40, 0.01),
        (CLEAN.astype(float) * 1e-9 - 1, 0.01),
        (255 - CLEAN.astype(np.uint8), 0.01),
        (spoilt(65535, 0.001), 0.15),
        (spoilt(np.nan, 0.01), 0.15),
        (np.pad(CLEAN, ((0, 1000), (0, 1000)), constant_values=30), 0.15),
    ],
    ids=["8 bits", "offset and gain", "huge offset", "tiny", "dark", "hot pixels", "NaN", "foreground under 1%"],
)
@pytest.mark.parametrize("seeds", [None, [CURVE[0]]], ids=["auto", "tree"])
def test_the_trace_does_not_depend_on(image, within, seeds):
    expected, trace = lt.trace(CLEAN, seeds), lt.trace(image, seeds)
    assert len(trace.branches) == 1 and trace.length == pytest.approx(expected.length, abs=10 * within)
    x = np.arange(25, 175)
    heights = [np.interp(x, *t.points[np.argsort(t.points[:, 1])].T[::-1]) for t in (trace, expected)]
    assert np.abs(heights[0] - heights[1]).mean() < within


def test_the_polarity_can_be_overridden():
    image = draw(CURVE) - 0.4 * draw(wave(middle=40), noise=0)
    with pytest.warns(lt.TracingWarning, match="--polarity dark"):  # it has fibres of both kinds
        assert lt.trace(image).points[:, 0].min() > 80
    assert lt.trace(image, polarity="bright").points[:, 0].min() > 80
    assert lt.trace(image, polarity="dark").points[:, 0].max() < 60


@pytest.mark.skipif(
    "LIGHTNING_TRACKER_SAMPLES" not in os.environ, reason="LIGHTNING_TRACKER_SAMPLES names no folder of real files"
)
def test_measure_reads_every_real_trace(cli):
    files = [
        p for p in Path(os.environ["LIGHTNING_TRACKER_SAMPLES"]).rglob("*") if p.suffix in (".swc", ".traces", ".ndf")
    ]
    assert len(cli("measure", *files).out.splitlines()) == len(files) + 1 > 1
