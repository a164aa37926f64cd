from pathlib import Path

import numpy as np
from drawing import draw, line
from pixels import FIVE, written

import lightning_tracker as lt
from lightning_tracker.editing import Document


def facts(text):
    return [" ".join(row.split()) for row in text.splitlines()]


def test_info_says_how_each_file_is_read_and_a_bad_one_costs_only_itself(cli):
    notes = dict(axes="TZCYX", unit="um", spacing=2, finterval=30, xorigin=7, Labels=["DAPI", "GFP", "RFP"] * 10)
    written(FIVE, imagej=True, resolution=(4, 2), metadata=notes)
    Path("bad.tif").write_text("no image")
    lt.Trace([[0, 0], [3, 4]], [-1, 0], 1).save("a.swc")
    printed = cli("info", "a.tif", "bad.tif", "a.swc", "--channel", "gfp", status=1)
    assert {
        "axes: time 2, channels 3, z 5, y 20, x 30",
        "type: uint16",
        "channels: 0 DAPI",
        "2 RFP",
        "time points: 2, 30 s apart",
        "voxel size: 0.25 × 0.5 × 2 µm",
        "origin: the pixel x = 7, y = 0, z = 0",
        "read as: a stack of 30 × 20 × 5, channel 1, time point 0",
        "note: using the first of its 2 time points. Choose with --time 0 to 1.",
        "length: 5 px",
    } <= set(facts(printed.out))
    assert printed.err.startswith("error: bad.tif cannot be read") and len(list(Path().iterdir())) == 3
    assert "read as: a flat image of 30 × 20" in cli("info", written(FIVE[0, 0, 0])).out.replace(":     ", ": ")


def test_channels_by_name_give_what_their_numbers_do(cli):
    fibre = draw(line((30, 10), (30, 70)), shape=(60, 80))
    written(np.float32([0 * fibre, fibre]), imagej=True, metadata={"axes": "CYX", "Labels": ["DAPI", "MAP2"]})
    cli("trace", "a.tif", "--channel", "map2", "--nuclei", "DAPI", "--out", "named")
    cli("trace", "a.tif", "--channel", 1, "--nuclei", 0, "--out", "numbered")
    assert Path("named/a.swc").read_text() == Path("numbered/a.swc").read_text()
    assert Document("a.tif", "fresh", channel="MAP2", nuclei="dapi").job.nuclei == 0
    assert "intensity_MAP2" in cli("measure", "named", "--intensity", "MAP2", "--out", "measured").out
    assert "same channel" in cli("trace", "a.tif", "--channel", 1, "--nuclei", "MAP2", "--out", "o", status=1).err


def test_a_trace_remembers_that_its_image_is_interleaved(cli):
    fibre = draw(line((30, 10), (30, 70)), shape=(60, 80))
    written(np.float32([3 * fibre, fibre]), metadata=None)
    cli("trace", "a.tif", "--interleaved", 2, "--channel", 1, "--out", "out")
    assert np.array_equal(Document("out/a.swc").editor.image.data, np.float32(fibre))
    row = cli("measure", "out", "--intensity", 0, "--intensity", 1, "--out", "measured").out.splitlines()[1]
    assert round(np.divide(*map(float, row.split(",")[-4:-2])), 3) == 3
