import os

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from viro_hpc import InputError
from viro_hpc.storage.working import finished, records
from viro_hpc.storage.working.records import Header
from viro_hpc.storage.working.writer import Room, Writer

PAYLOADS = st.lists(st.binary(max_size=300), min_size=1, max_size=8)


def write(folder, contents, ranks=1):
    writer = Writer(folder, Room(1, 4000 if ranks == 1 else 0, []), 0, ranks, None)
    headers = [Header(records.DONE, False, False, 7, seed, 0) for seed in range(len(contents))]
    places = [writer.finish(*each) for each in zip(headers, contents, strict=True)]
    writer.close()
    return places


def whole(path):
    return {header.seed: payload for _, header, payload in records.scan(path) if header}


@given(arrays(np.float64, st.integers(1, 200)))
def test_compression_keeps_every_bit_and_its_bound(values):
    chunk = finished.compress(values)
    assert finished.decompress(chunk).tobytes() == values.tobytes()
    packed = finished.pack_finished(finished.Finished(1.0, 2.0, [chunk] * 3, [chunk] * 3))
    assert len(packed) <= finished.most_finished_bytes(
        finished.Sizes(values.size, 1, values.size, 3)
    )
    assert finished.unpack_finished(packed, 3) == (1.0, 2.0, [chunk] * 3, [chunk] * 3)


@given(contents=PAYLOADS, ranks=st.sampled_from([1, 1000]))
def test_records_come_back_also_from_further_files(tmp_path_factory, contents, ranks):
    folder = tmp_path_factory.mktemp("records")
    places = enumerate(write(folder, contents, ranks))
    assert [whole(folder / place.file)[seed] for seed, place in places] == contents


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
        assert file.attrs["format_version"] == 2 and b"payload" in file["records"][:].tobytes()


def test_a_record_from_a_later_release_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "FORMAT_VERSION", 99)
    (place,) = write(tmp_path, [b"x"])
    with pytest.raises(InputError, match=r"format version 99, newer.*Upgrade"):
        whole(tmp_path / place.file)


def test_holes_are_not_read_where_the_file_system_does_not_know_them(tmp_path, monkeypatch):
    writer = Writer(tmp_path, Room(1, 10**9, [{"u": ("<f8", (10**7,))}]), 0, 1, None)
    writer.finish(header := Header(records.DONE, False, False, 7, 1, 0), b"payload")
    writer.checkpoint(header, {"u": np.ones(9 * 10**6)})
    writer.close()
    sizes, pread = [], os.pread
    monkeypatch.setattr(os, "lseek", lambda descriptor, offset, whence: offset)
    monkeypatch.setattr(os, "pread", lambda *given: sizes.append(given[1]) or pread(*given))
    assert [len(whole(path)) for path in sorted(tmp_path.glob("*.h5"))] == [1, 1, 0]
    assert sum(sizes) < 30_000
