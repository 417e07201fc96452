import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from viro_hpc import InputError
from viro_hpc.storage import payloads, records
from viro_hpc.storage.journal import Journal, Room, Slot
from viro_hpc.storage.records import Header

PAYLOADS = st.lists(st.binary(max_size=300), min_size=1, max_size=8)


def write(folder, contents, ranks=1):
    journal = Journal(folder, Room(1, 4000, 400), 0, ranks, None)
    headers = [Header(records.DONE, False, False, 7, seed, 0) for seed in range(len(contents))]
    places = [journal.finish(*each, Slot(0, 0)) for each in zip(headers, contents, strict=True)]
    journal.close()
    return places


def whole(path):
    return {header.seed: payload for _, header, payload in records.scan(path) if header}


@given(arrays(np.float64, st.integers(1, 200)))
def test_compression_keeps_every_bit_and_its_bound(values):
    chunk = payloads.compress(values)
    assert payloads.decompress(chunk).tobytes() == values.tobytes()
    packed = payloads.pack_finished(payloads.Finished(1.0, 2.0, [chunk] * 3, [chunk] * 3))
    assert len(packed) <= payloads.most_finished_bytes(
        payloads.Sizes(values.size, 1, values.size, 3)
    )
    assert payloads.unpack_finished(packed, 3) == (1.0, 2.0, [chunk] * 3, [chunk] * 3)


@given(contents=PAYLOADS, ranks=st.sampled_from([1, 1000]))
def test_records_come_back_also_from_further_files(tmp_path_factory, contents, ranks):
    folder = tmp_path_factory.mktemp("records")
    assert [records.read_at(folder, place) for place in write(folder, contents, ranks)] == contents


@given(contents=PAYLOADS, data=st.data())
def test_damage_loses_only_the_records_that_it_touches(tmp_path_factory, contents, data):
    folder = tmp_path_factory.mktemp("damage")
    places = write(folder, contents)
    path = folder / places[0].file
    spans = [
        (at, at + records.HEADER_BYTES + len(each))
        for (_, at), each in zip(places, contents, strict=True)
    ]
    byte, original = data.draw(st.integers(0, spans[-1][1] - 1)), path.read_bytes()
    path.write_bytes(original[:byte] + bytes([original[byte] ^ 0x10]) + original[byte + 1 :])
    assert whole(path) == {k: contents[k] for k, (a, b) in enumerate(spans) if not a <= byte < b}
    path.write_bytes(original[:byte])
    assert whole(path) == {k: contents[k] for k, (_, end) in enumerate(spans) if end <= byte}


def test_a_working_file_is_hdf5(tmp_path):
    (place,) = write(tmp_path, [b"payload"])
    with h5py.File(tmp_path / place.file) as file:
        assert file.attrs["format_version"] == 1 and b"payload" in file["records"][:].tobytes()


def test_a_record_from_a_later_release_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "FORMAT_VERSION", 99)
    (place,) = write(tmp_path, [b"x"])
    with pytest.raises(InputError, match=r"format version 99, newer.*Upgrade"):
        whole(tmp_path / place.file)
