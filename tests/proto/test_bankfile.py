import random

import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import load_file

from rlc_proto.bankfile import read_bank_file, write_bank_file
from rlc_proto.errors import DamagedBank, InvalidInput, RlcError
from rlc_proto.vectors import pack
from tests.support.banks import minimal_file, random_bank, same_content, turn_bank, with_taught


def written(path, bank):
    write_bank_file(path, bank.manifest, bank.parts())
    return path


def full_bank():
    extras = {
        "centre": pack(np.arange(8)),
        "probe": {"text": "hi", "states": pack(np.ones((2, 8)))},
        "system_prompt": "",
    }
    return random_bank(attachments={"router/a.bin": b"\0\1", "empty": b""}, settings={"top_k": 5}, **extras)


@pytest.mark.parametrize("bank", [full_bank(), random_bank(entries=0), random_bank(entries=300, width=1024)])
def test_a_file_holds_everything(tmp_path, bank):
    read = read_bank_file(written(tmp_path / "bank", bank))
    assert same_content(read, bank)
    assert read.manifest.replace(content_hash="") == bank.manifest


@pytest.mark.parametrize("dtype", [np.float32, np.float16, ml_dtypes.bfloat16])
def test_vectors_keep_their_type_and_bits(tmp_path, dtype):
    keys = random_bank().entries.keys.astype(dtype)
    bank = read_bank_file(minimal_file(tmp_path / "in", {"keys": keys, "process": -keys, "result": -0 * keys}))
    before, after = load_file(tmp_path / "in"), load_file(written(tmp_path / "out", bank))
    assert all(after[n].dtype == dtype and after[n].tobytes() == tensor.tobytes() for n, tensor in before.items())


def with_row(value):
    matrix = np.ones((20, 8), np.float32)
    matrix[7] = value
    return matrix


@pytest.mark.parametrize(
    ("tensors", "metadata", "cause"),
    [
        ({"keys": with_row(np.nan)}, {}, "row 7 of keys holds NaN"),
        ({"result": with_row(np.inf)}, {}, "row 7 of result holds NaN or infinity"),
        ({"keys": with_row(0)}, {}, "row 7 of keys is all zeros"),
        ({"process": np.ones((20, 9), np.float32)}, {}, "one shape"),
        ({"process": np.ones((20, 8), np.int32)}, {}, "I32"),
        ({"keys": np.ones(8, np.float32)}, {}, "2 dimensions"),
        ({"result": None}, {}, "lacks the tensor 'result'"),
        ({"centre": np.ones(3, np.float32)}, {}, "centre has width 3"),
        ({"evidence": np.frombuffer(b"{}\n", np.uint8)}, {}, "evidence for 1"),
        ({}, {"format": None}, "not a bank file"),
        ({}, {"format_version": "5"}, "upgrade"),
        ({}, {"model": None}, "lacks 'model'"),
        ({}, {"layer": "6"}, "outside a model of 6"),
        ({}, {"layer": "three"}, "whole numbers"),
        ({}, {"manifest": '{"settings": {"top_k": 0}}'}, "top_k is 0"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, tensors, metadata, cause):
    with pytest.raises(InvalidInput, match=cause):
        read_bank_file(minimal_file(tmp_path / "bank", tensors, **metadata))


def test_a_flipped_bit_is_found_by_the_hash(tmp_path):
    bank = random_bank()
    data = bytearray(written(tmp_path / "bank", bank).read_bytes())
    data[data.index(bank.entries.process.tobytes())] ^= 1
    (tmp_path / "bank").write_bytes(data)
    with pytest.raises(DamagedBank, match="damaged or edited"):
        read_bank_file(tmp_path / "bank")


def test_fuzzed_files_are_refused_or_read_with_their_content_intact(tmp_path):
    bank, rng, refused = full_bank(), random.Random(0), 0
    whole = written(tmp_path / "bank", bank).read_bytes()
    for _ in range(1500):
        data = bytearray(whole[: rng.randrange(len(whole))] if rng.random() < 0.1 else whole)
        for _ in range(rng.randint(1, 3) if data else 0):
            data[rng.randrange(min(len(data), rng.choice([1800, 10_000])))] = rng.choice(b'0129-.e"{[\\\0\xff')
        (tmp_path / "bank").write_bytes(data)
        try:
            read = read_bank_file(tmp_path / "bank")
        except RlcError:
            refused += 1
        else:
            assert same_content(read, bank) or not read.manifest.content_hash
    assert 1000 < refused < 1500


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    bank, folder = random_bank(), tmp_path / "out"
    folder.mkdir()
    (folder / "bank").write_text("old")
    with pytest.raises(DamagedBank, match="after 5 of 20"):
        write_bank_file(folder / "bank", bank.manifest, [bank.entries.take(range(5))])
    assert [path.read_text() for path in folder.iterdir()] == ["old"]


@pytest.mark.parametrize("width", [8, 12, 20])
def test_a_version_with_an_encoder_is_written_as_format_3_and_read_back_whole(tmp_path, width):
    bank = with_taught(turn_bank(random_bank(width=width)), ["What is 2 + 2?", None])
    write_bank_file(path := tmp_path / "bank.safetensors", bank.manifest, bank.parts())
    read = read_bank_file(path)
    assert same_content(read, bank) and read.manifest.encoder == bank.manifest.encoder
    assert (read.manifest.format, read.entries.keys.shape[1], read.entries.process.shape[1]) == (3, 12, width)
    other = read.derive(encoder=read.manifest.encoder.replace(checksum="1" * 64))
    write_bank_file(path, other.manifest, other.parts())
    assert read_bank_file(path).manifest.content_hash != read.manifest.content_hash
