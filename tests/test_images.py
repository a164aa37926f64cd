import os
import warnings
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from drawing import draw, wave
from hearing import warned
from PIL import Image as Pillow
from pixels import FIVE, FLAT, STACK, written

import lightning_tracker as lt
from lightning_tracker.formats.units import microns
from lightning_tracker.io.images import as_image

pytestmark = pytest.mark.filterwarnings("error::lightning_tracker.TracingWarning")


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
    order = np.random.default_rng(0).permutation(256).astype(np.uint8)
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
    with warned() as heard:
        assert np.array_equal(lt.read_image("a.tif").data, STACK)
    assert ["--time" in heard[0], "--channel" in heard[1]] == [True, True]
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


def test_a_channel_has_a_name_in_any_letter_case():
    names = ["DAPI", "488", "MAP2"]
    written(FIVE[0], ome=True, photometric="minisblack", metadata={"axes": "ZCYX", "Channel": {"Name": names}})
    written(FIVE[0], "ij.tif", imagej=True, metadata={"axes": "ZCYX", "Labels": names * 5})
    for file in ("a.tif", "ij.tif"):
        for given, number in (("map2", 2), (488, 1), ("DAPI", 0), (1, 1)):
            image = lt.read_image(file, given)
            assert np.array_equal(image.data, FIVE[0, :, number]) and image.provenance.channel == number
        with pytest.raises(lt.InputError, match=r"'GFP'.*0: DAPI; 1: 488; 2: MAP2"):
            lt.read_image(file, "GFP")
    written(FIVE[0], imagej=True, metadata={"axes": "ZCYX", "Labels": [f"plane {n}" for n in range(15)]})
    with pytest.raises(lt.InputError, match="does not name its channels"):
        lt.read_image("a.tif", "plane 1")
    written(FIVE[0], imagej=True, metadata={"axes": "ZCYX", "Labels": ["a", "b", "A"] * 5})
    with pytest.raises(lt.InputError, match="0 and 2 are both called"):
        lt.read_image("a.tif", "a")


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
@pytest.mark.parametrize(
    ("classes", "options"),
    [
        (2, dict(photometric="minisblack", planarconfig="contig")),
        (2, dict(photometric="minisblack", extrasamples=["unassalpha"])),
        (3, dict(photometric="rgb")),
        (4, dict(photometric="rgb", extrasamples=["unassalpha"])),
    ],
)
def test_the_classes_of_a_probability_map_are_channels(classes, options, dtype):
    probabilities = np.random.default_rng(0).dirichlet(np.ones(classes), (20, 30))
    probabilities = (probabilities * (255 if dtype == np.uint8 else 1)).astype(dtype)
    with pytest.warns(lt.TracingWarning, match=f"first of its {classes} channels.*--channel"):
        assert np.array_equal(lt.read_image(written(probabilities, **options)).data, probabilities[..., 0])
    assert np.array_equal(lt.read_image("a.tif", classes - 1).data, probabilities[..., -1])


@pytest.mark.parametrize(("samples", "photometric"), [(2, "minisblack"), (4, "rgb")])
def test_only_a_sample_that_is_tagged_so_is_alpha(samples, photometric):
    data = np.moveaxis(STACK[:samples], 0, -1)
    with pytest.warns(lt.TracingWarning, match="--channel"):
        image = lt.read_image(written(data, photometric=photometric, extrasamples=["unspecified"]))
    assert np.array_equal(image.data, STACK[0])
    assert not np.array_equal(lt.read_image(written(data, photometric=photometric, extrasamples=[2])).data, STACK[0])


def test_three_grey_samples_are_mixed_only_with_a_warning():
    written(np.moveaxis(STACK[:3], 0, -1), photometric="minisblack", planarconfig="contig")
    with pytest.warns(lt.TracingWarning, match="--channel"):
        assert same_picture(lt.read_image("a.tif"), np.tensordot([0.2125, 0.7154, 0.0721], STACK[:3], 1))


def test_a_merge_of_stains_gets_a_warning_and_one_stain_in_colour_none():
    one, other = ((draw(wave(middle=y), seed=y).clip(0, 1.2) * 200).astype(np.uint8) for y in (60, 140))
    merge = np.stack([one, other, one], -1)
    with pytest.warns(lt.TracingWarning, match="--channel red, green or blue"):
        assert same_picture(lt.read_image(written(merge)), 0.2846 * one + 0.7154 * other)
    with pytest.warns(lt.TracingWarning, match="several stains"):
        as_image(merge)
    assert np.array_equal(lt.read_image("a.tif", "green").data, other)
    noise = np.random.default_rng(0).integers(0, 12, one.shape, np.uint8)
    assert lt.read_image(written(np.stack([one // 3, one, noise], -1))).provenance.channel is None
    assert lt.read_image(written(255 - merge)).provenance.channel is None  # brightfield


@pytest.mark.parametrize("options", [dict(metadata=None), dict(imagej=True, metadata={"axes": "ZYX"})], ids=str)
def test_interleaved_channels(options):
    written(FIVE[0].reshape(15, 20, 30), **options)
    with warnings.catch_warnings(action="ignore" if "imagej" not in options else "error", category=lt.TracingWarning):
        assert np.array_equal(lt.read_image("a.tif", 2, interleaved=3).data, FIVE[0, :, 2])
    assert np.array_equal(lt.read_image("a.tif", 1, time=4, axes="TYX", interleaved=3).data, FIVE[0, 4, 1])
    with pytest.raises(lt.InputError, match="15 planes, which cannot be 2 channels"):
        lt.read_image("a.tif", interleaved=2)
    with pytest.raises(lt.InputError, match="says that it has 3 channels"):
        lt.read_image(written(FIVE[0], imagej=True, metadata={"axes": "ZCYX"}), interleaved=5)


@pytest.mark.parametrize("mode", ["L", "RGB", "P"])
def test_bmp(mode):
    Pillow.fromarray(FLAT).convert(mode).save("a.bmp", dpi=(50800, 25400))
    image = lt.read_image("a.bmp")
    assert np.array_equal(image.data, FLAT) and (image.unit, image.spacing) == ("um", pytest.approx((1, 0.5), 1e-4))
    Pillow.fromarray(FLAT).convert(mode).save("a.bmp")  # at 96 dpi
    assert lt.read_image("a.bmp").unit == "px"


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.97])
@pytest.mark.parametrize("kind", ["imagej", "zlib", "pages", "png", "jpg", "bmp", "npy"])
def test_a_truncated_file_is_refused(kind, share):
    path = Path("a.tif" if kind in ("imagej", "zlib", "pages") else f"a.{kind}")
    if path.suffix == ".tif":
        options = {"imagej": dict(imagej=True), "zlib": dict(compression="zlib"), "pages": dict(metadata=None)}
        written(STACK, **options[kind])
    elif kind == "npy":
        np.save(path, STACK)
    else:
        Pillow.fromarray(FLAT).save(path)
    length = int(share * path.stat().st_size)
    if share > 0.9:
        length -= 20
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(lt.InputError, match="cannot be read"):
        lt.read_image(path)


CURVE = wave()
CLEAN = np.rint(draw(CURVE).clip(0) * 150)


def with_bad_pixels(value, share):
    return np.where(np.random.default_rng(1).random(CLEAN.shape) < share, value, CLEAN)


@pytest.mark.parametrize(
    ("image", "tolerance"),
    [
        (CLEAN.astype(np.uint8), 0.01),
        ((CLEAN * 200 + 9000).astype(np.uint16), 0.01),
        (CLEAN.astype(np.int64) + 2**40, 0.01),
        (CLEAN.astype(float) * 1e-9 - 1, 0.01),
        (255 - CLEAN.astype(np.uint8), 0.01),
        (with_bad_pixels(65535, 0.001), 0.15),
        (with_bad_pixels(np.nan, 0.01), 0.15),
        (np.pad(CLEAN, ((0, 1000), (0, 1000)), constant_values=30), 0.15),
    ],
    ids=["8 bits", "offset and gain", "huge offset", "tiny", "dark", "hot pixels", "NaN", "foreground under 1%"],
)
@pytest.mark.parametrize("seeds", [None, [CURVE[0]]], ids=["auto", "tree"])
def test_the_trace_does_not_depend_on(image, tolerance, seeds):
    expected = lt.trace(CLEAN, seeds)
    trace = lt.trace(image, seeds)
    assert len(trace.branches) == 1 and trace.length == pytest.approx(expected.length, abs=10 * tolerance)
    x = np.arange(25, 175)
    heights = [np.interp(x, *t.points[np.argsort(t.points[:, 1])].T[::-1]) for t in (trace, expected)]
    assert np.abs(heights[0] - heights[1]).mean() < tolerance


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
