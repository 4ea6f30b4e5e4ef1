import io

import numpy as np
import pytest
import torch

from malgpro.data.files import MAX_FILE_BYTES
from malgpro.data.matrix import read_matrix
from malgpro.errors import InputError, MalgproWarning

pytestmark = pytest.mark.filterwarnings("error")

MATRIX = [[1.5, -0.25], [1200.5, 2.0]]


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-0.25\n1200.5,2\n",
        "1.5,-0.25\r1200.5,2",
        "\r\n1.5,-0.25,\r\n  \r\n1200.5,2,\r\n,,\r\n",
        "1,5;-0,25\n1.200,5;2\n",
        "1,5;−0,25\n1\u00a0200,5;2\n",
        "1,5\t-0,25\n1 200,5\t2\n",
        "1,5 -0,25\n1200,5 2\n",
        '"1,5","-0,25"\n"1200,5",2\n',
        ' "1.5" , -.25\n"1,200.5",\t2.\n',
        "sep=|\n1.5|-0.25\n1'200.5|2\n",
        '# a "comment, with a quote\n  1.5e+00  -2.5e-01 # first\n1.2005e+03\t 2e0\n',
        "Drift matrix,\n,\n1.5,-0.25\n1200.5,2\n",
        "The drift matrix A\n=====\n1.5 -0.25\n1200.5 2\n",
        "Drift\nx,y\n1.5,-0.25\n1200.5,2\n",
        "Exported,2024-01-31\n\nx,y\n1.5,-0.25\n1200.5,2\n",
        ",,\n,1.5,-0.25\n,1200.5,2\n",
        ",x,y\nx,1.5,-0.25\ny,1200.5,2\n",
        "x1,1.5,-0.25\nx2,1200.5,2\n",
        ",0,1\n0,1.5,-0.25\n1,1200.5,2.0\n",
        '"","V1","V2"\n"1",1.5,-0.25\n"2",1200.5,2\n',
        "tenor,2Y,10Y\n2Y,1.5,-0.25\n10Y,1200.5,2\n",
    ],
)
def test_layouts_give_the_same_matrix(saved, text):
    matrix = read_matrix(saved(text))
    assert matrix.dtype == torch.float64
    assert matrix.tolist() == MATRIX


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"])
def test_encodings(saved, encoding):
    assert read_matrix(saved("Größe\r\n1,5;-0,25\r\n1200,5;2\r\n", encoding)).tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1\n0,0\n", [[0, 1], [0, 0]]),
        ("0,1\n-2.5,-0.3\n", [[0, 1], [-2.5, -0.3]]),
        ("0\n1\n", [[0], [1]]),
        ("1,0\n0,1\n1,1\n", [[1, 0], [0, 1], [1, 1]]),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("1.234,2.345\n", [[1.234, 2.345]]),
        ("1,234;0,5\n", [[1.234, 0.5]]),
        ("1.234;0,5\n", [[1234, 0.5]]),
        ("1,5 200,5\n", [[1.5, 200.5]]),
        ("gain\n0.5\n", [[0.5]]),
    ],
)
def test_plain_matrices_are_not_mistaken_for_something_else(saved, text, expected):
    assert read_matrix(saved(text)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("1,234;2\n3;4\n", r"row 1, column 1: '1,234' could be 1.234 or 1234.*four decimals"),
        ("2\t1.234\n", "row 1, column 2: '1.234' could be"),
        ("1,234\n", "one number or two"),
        ("0,5\n0,05\n", "row 2.*one number or two"),
        ("1,002.5\n7,100.5\n", "'1,002.5' could be one number or two"),
        ("0,5;1.5\n", "column 2.*one decimal mark"),
        ("1.O,2\n3,4\n", "row 1, column 1: found '1.O'"),
        ("one,2\n3,4\n", "row 1, column 1: found 'one'"),
        ("one,2,3\n", "row 1, column 1"),
        ("O.5\n1.5\n", "row 1, column 1"),
        ("about0.5\n1.5\n", "title or a mistyped number"),
        ("1.5,\n3,4\n", "row 1, column 2: found an empty cell"),
        (",1\n0,0\n", "row 1, column 1: found an empty cell"),
        ("1.5\n3.5,4\n", "row 1, column 2: the row ends"),
        ("nan,nan\n3,4\n", "row 1, column 1: found 'nan'"),
        ("#DIV/0!,2\n3,4\n", "row 1, column 1: found '#DIV/0!'"),
        ("a,n/a,n/a\nb,3,4\n", "row 1, column 2"),
        ("a,,\nb,3,4\n", "could be a title"),
        ("1.5 kg,2\n3.5 kg,4\n", "row 1, column 1"),
        ("1.5,1e999\n", "finite"),
        ("1.5,10²\n", "column 2"),
        ("1.5,1_0\n", "column 2"),
        ("x,y\n1,5,2,5\n", "row 2, column 3.*does not name"),
        ("0,1,2\n1,0,0\n0,1,0\n0,0,1\n", "column numbers"),
        ("0,1\n1.5,2.5\n3.5,4.5\n", "column numbers"),
        ("0\n1.5\n2.5\n", "column numbers"),
        ("0,1.5,2.5\n1,3.5,4.5\n", "row numbers"),
        (",x\n5,1.5\n9,2.5\n", "row labels or data"),
        ("a,1,2\nb,3,4\nTotal,4,6\n", "row 3.*totals"),
        ("x,y,Sum\n5,2,7\n", "column 3.*totals"),
        ("1.5,2\n3,4\n4.5,6\n", "row 3.*sum of the rows above"),
        ('1.5,"2\n3,4\n', "row 1.*quote"),
        (b"PK\x03\x04...", "workbook.*CSV"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "binary data"),
        (npy(np.array([[1, np.nan]])), "row 1, column 2: found nan"),
        (npy(np.array(np.inf)), "found inf"),
        (npy(np.array([{}])), "type object"),
        (npy(np.array([1j])), "type complex"),
        (npy(np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (npy(np.zeros(2)).replace(b"(2,), }" + b" " * 12, b"(2000000000000,), }"), "needs 16,000,000,000,000"),
        (npy(np.zeros(2))[:30], "damaged"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_doubtful_files_are_refused(saved, text, message):
    with pytest.raises(InputError, match=rf"input\.csv.*{message}") as error:
        read_matrix(saved(text))
    assert "decimal=" not in str(error.value)  # LQR has no such option.


def test_lone_commas_warn_with_a_remedy_that_works(saved):
    with pytest.warns(MalgproWarning, match=r"decimal comma. Write two numbers as 1.0,5.0 and one as 1.5.$"):
        assert read_matrix(saved("1,5\n3,25\n")).tolist() == [[1, 5], [3, 25]]
    assert read_matrix(saved("1.0,5.0\n3,25\n")).tolist() == [[1, 5], [3, 25]]


@pytest.mark.parametrize("array", [np.array(2), np.array([1, 2], ">f4"), np.asfortranarray(MATRIX)])
def test_npy_keeps_its_shape(saved, array):
    matrix = read_matrix(saved(npy(array)))
    assert (matrix.dtype, matrix.tolist()) == (torch.float64, array.tolist())


def test_paths_that_cannot_be_read(tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    for name, message in [("large.csv", "limit is 100 MB"), ("absent.csv", "does not exist"), ("", "is a folder")]:
        with pytest.raises(InputError, match=message):
            read_matrix(tmp_path / name)
