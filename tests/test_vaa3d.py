import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pixels import FIVE

import lightning_tracker as lt
from lightning_tracker.formats.images import vaa3d

DATA = FIVE[0].swapaxes(0, 1)  # c, z, y, x


def write_stack(body, itemsize, order="<", name="a.v3draw", sizes="i", shape=DATA.shape):
    magic = b"v3d_volume_pkbitdf_encod" if name.endswith("pbd") else b"raw_image_stack_by_hpeng"
    header = magic + (b"L" if order == "<" else b"B") + struct.pack(f"{order}h4{sizes}", itemsize, *shape[::-1])
    Path(name).write_bytes(header + body)
    return name


@pytest.mark.parametrize("sizes", "ih")
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["u1", "u2", "f4"])
def test_v3draw(kind, order, sizes):
    data = DATA.astype(order + kind)
    assert np.array_equal(
        lt.read_image(write_stack(data.tobytes(), data.itemsize, order, sizes=sizes), 2).data, data[2]
    )
    with pytest.raises(lt.InputError, match="its length"):
        lt.read_image(write_stack(data.tobytes()[:-1], data.itemsize, order, sizes=sizes), 2)


def test_v3dpbd_worked_by_hand():
    runs = bytes([2, 10, 20, 30, 37, 0b00_11_10_01, 0b11, 135, 7])
    image = lt.read_image(write_stack(runs, 1, name="a.v3dpbd", shape=(1, 1, 4, 4)))
    assert image.data.ravel().tolist() == [10, 20, 30, 31, 33, 32, 32, 31, *[7] * 8]
    runs = bytes([0, 1, 0, 34, 0b100_101_11, 0b1_0000000, 234, 2, 1])
    image = lt.read_image(write_stack(runs, 2, ">", "a.v3dpbd", shape=(1, 1, 4, 4)))
    assert image.data.ravel().tolist() == [256, 260, 259, 256, *[513] * 12]


@st.composite
def packed(draw):
    """Runs of every kind, written bit by bit; the values that they mean; and their type."""
    dtype = np.dtype(draw(st.sampled_from(["u1", "<u2", ">u2"])))
    # For each kind, by its bits per difference: the first byte of a run of one value, and the longest run.
    kinds = {"literal": (0, 33), 2: (33, 95), "repeat": (128, 128)}
    if dtype.itemsize == 2:
        kinds = {"literal": (0, 32), 3: (32, 48), 4: (80, 103), 5: (183, 40), "repeat": (223, 33)}
    random = np.random.default_rng(draw(st.integers(0, 999)))
    runs = b""
    values = []
    for kind in ["literal", *draw(st.lists(st.sampled_from(list(kinds)), max_size=12))]:
        first, longest = kinds[kind]
        count = draw(st.sampled_from([1, longest]) | st.integers(1, longest))
        runs += bytes([first + count - 1])
        if isinstance(kind, str):
            new = random.integers(0, 256**dtype.itemsize, count if kind == "literal" else 1).astype(dtype)
            runs += new.tobytes()
            values += np.resize(new, count).tolist()
            continue
        half = 2 ** (kind - 1)
        steps = random.integers(1 - half, half + 1, count)
        words = [f"{step if step >= 0 else half - step:0{kind}b}" for step in steps]
        bits = [int(bit) for word in words for bit in word[:: -1 if kind == 2 else 1]]
        runs += np.packbits(bits, bitorder="little" if kind == 2 else "big").tobytes()
        values += ((values[-1] + steps.cumsum()) % 256**dtype.itemsize).tolist()
    return runs, values, dtype


@given(packed(), st.sampled_from([1, 3, 1000]))
def test_any_runs_decode_in_chunks_of_any_size_and_cut_ones_do_not(case, chunk):
    runs, values, dtype = case
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vaa3d, "RUNS_PER_CHUNK", chunk)
        assert vaa3d.decode_runs(runs, dtype, len(values)).tolist() == values
    for wrong in (runs[:-1], runs[: len(runs) // 2], runs + b"\xff\0\0"):
        with pytest.raises(ValueError, match="truncated"):
            vaa3d.decode_runs(wrong, dtype, len(values))
