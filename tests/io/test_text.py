import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from torchphase.io import read_array

REAL = [[1.5, -2], [300, 0.25]]
COMPLEX = [[1 + 2j, -0.5j], [3, 1e-3 - 4j]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5,-2\n300,0.25\n", REAL),
        ("1,5;-2;\r\n300;0,25;\r\n;;\r\n", REAL),
        ("Größe 2\n\na;b\n1,5;-2\n3E+02;0,25", REAL),
        ('"1,5","-2"\n"300","0,25"', REAL),
        ("% saved\n   1.5000000e+00  -2.0000000e+00\n   3.0000000e+02   2.5000000e-01\n", REAL),
        ("1,5\t-2\n300\t0,25", REAL),
        ("1,5 -2\n300 0,25", REAL),
        ("sep=;\n1.5;-2\n300;0.25", REAL),
        ("1+2i,-0.5i\n3+0i,0.001-4i", COMPLEX),
        ("1+2i;-0,5i\n3;1e-3-4i", COMPLEX),
        ("1 + 2i   0 - 0.5i\n3 + 0i   0.001 - 4i", COMPLEX),
        ("(1+2j) (0-0.5j)\n(3+0j) (1e-3-4j)", COMPLEX),
        ("counts\n1,05\n22,5", [[1.05], [22.5]]),
        ("1,5\n22\n", [[1.5], [22]]),
        ("1.234,5;2\n3;4", [[1234.5, 2], [3, 4]]),
        ('"1,234.5",2\n3.5,4', [[1234.5, 2], [3.5, 4]]),
        ("1,2,3\n4,5,6", [[1, 2, 3], [4, 5, 6]]),
    ],
)
def test_spellings(tmp_path, text, expected, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert np.array_equal(read_array(tmp_path / "a.csv"), expected)


@given(
    arrays(float, st.tuples(st.integers(1, 4), st.integers(3, 5)), elements=st.floats(-1e9, 1e9)),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", ".")]),
)
def test_any_matrix_round_trips(tmp_path_factory, matrix, marks):
    path = tmp_path_factory.mktemp("text") / "a.txt"
    rows = (marks[0].join(f"{v:.17e}".replace(".", marks[1]) for v in row) for row in matrix)
    path.write_text("\n".join(rows))
    assert np.array_equal(read_array(path), matrix)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2,3\n4,5\n", "line 2: 2 values"),
        ("1.5,2,3\n4,five,6\n", "line 2: 'five'"),
        ("1.5,x,3\n4,5,6\n", "line 1: 'x'"),
        ("1.5,,3\n4,5,6\n", "line 1: ''"),
        ("12,5\n3,25\n", "--decimal"),
        ("1,234;5\n6;7\n", "thousands"),
        ("#N/A,2,3\n4,5,6\n", "line 1: '#N/A'"),
        ("1.5,(2),3\n4,5,6\n", r"line 1: '\(2\)'"),
        ("only words\n", "no rows"),
    ],
)
def test_what_cannot_be_known_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_array(tmp_path / "a.csv")


def test_the_decimal_mark_settles_a_doubt(tmp_path):
    (tmp_path / "a.csv").write_text("12,5\n3,25\n")
    assert read_array(tmp_path / "a.csv", decimal=",").tolist() == [[12.5], [3.25]]
    assert read_array(tmp_path / "a.csv", decimal=".").tolist() == [[12, 5], [3, 25]]
