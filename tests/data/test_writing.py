import csv
import os

import numpy as np
import pytest
import torch

from malgpro.data.writing import write_atomically, write_csv


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    texts = ["=1+1", "+a", "-2", "@a", "\ta", "\ra", " =a"]
    others = [-2, -0.1, np.float64(-0.5), torch.tensor(0.25), None, 'é,"b"\nc', "a;b"]
    write_csv(tmp_path / "out.csv", texts, iter([texts, others]))
    with open(tmp_path / "out.csv", encoding="utf-8", newline="") as file:
        header, first, second = csv.reader(file)
    assert header == first == ["'" + text for text in texts]
    assert second == ["-2", "-0.1", "-0.5", "0.25", "", 'é,"b"\nc', "a;b"]


def test_permissions_are_those_of_any_new_file(tmp_path):
    (tmp_path / "plain").write_bytes(b"")
    write_atomically(tmp_path / "atomic", b"new")
    assert (tmp_path / "atomic").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "out.csv", b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*out\.csv"):
        write_atomically(tmp_path / "out.csv", b"new")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("out.csv", b"old")]
