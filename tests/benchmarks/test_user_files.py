"""A file as people save it gives the clean file's result, or an error with the place."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.datasets import user_files
from benchmarks.datasets.hints import Hints
from benchmarks.errors import UserError

MATRIX = [[1.5, -2.0, 3.25], [4.0, 1250.5, 6.0], [0.125, 8.0, 9.0], [7.0, 0.0, -0.5]]
RATINGS = [("7", "20", 4.5), ("3", "20", 1.0), ("7", "100", 0.0), ("12", "5", 2.5)]
NO_HINTS = Hints()


def matrix(path, hints=NO_HINTS):
    return user_files.read_matrix(path, hints, torch.float32).rows.tolist()


def ratings(path, hints=NO_HINTS):
    data = user_files.read_ratings(path, hints, torch.float32, "items")
    return data.shape, list(zip(*(each.tolist() for each in data[2:5]), strict=True))


CLEAN_RATINGS = (3, 3), [(0, 2, 2.5), (1, 0, 1.0), (1, 1, 4.5), (2, 1, 0.0)]


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data"

    return write


@given(
    kind=st.sampled_from(["matrix", "ratings"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    separator=st.sampled_from([",", ", ", ";", "\t", "|", "::", " ", "   "]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    habits=st.sets(
        st.sampled_from(["comma", "header", "index", "title", "empty", "quotes", "padded"])
    ),
)
def test_any_mix_of_habits_gives_the_clean_result(
    tmp_path_factory, kind, encoding, separator, newline, habits
):
    rows = [list(map(str, row)) for row in (MATRIX if kind == "matrix" else RATINGS)]
    if "comma" in habits:
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    if "index" in habits:
        rows = [[str(number), *row] for number, row in enumerate(rows)]
    if "header" in habits:
        rows.insert(0, [""] * ("index" in habits) + ["Kunde", "Größe", "Note"])
    if "quotes" in habits or ("comma" in habits and "," in separator):
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    lines = [separator.join(row) + separator * ("padded" in habits) for row in rows]
    if "empty" in habits:
        lines[2:2] = ["", separator * 2]
    if "title" in habits:
        lines.insert(0, "Données")
    path = tmp_path_factory.getbasetemp() / "habits.csv"
    path.write_bytes(newline.join(lines).encode(encoding))
    assert matrix(path) == MATRIX if kind == "matrix" else ratings(path) == CLEAN_RATINGS


@pytest.mark.parametrize(
    "text",
    [
        "# made by savetxt\n1.5e+00 2.0e+03 -3\n4 5 6\n",
        "sep=;\n1,5;2.000;-3\n4;5;6\n",
        "1,5;2\u00a0000;\u22123\n4;5;6\n",
        '1.5,"2,000",-3\n4,5,6\n',
        "Sales, north\n1.5,2000,-3,a\n4,5,6,b\n",
        "0,1,2\n1.5,2000,-3\n4,5,6\n",
        ",0,1,2\n0,1.5,2000,-3\n1,4,5,6\n",
        '"a" "b" "c"\n"1" 1.5 2000 -3\n"2" 4 5 6\n',
        "Sales, north, by month\n\nday,a,b,c\n"
        "2020-01-01,1.5,2000,-3\n2020-01-02,4,5,6\nTotal,5.5,2005,3\n",
        "Report 2024,,,\nid,a,b,c\n17,1.5,2000,-3\n9,4,5,6\n",
        "1.5,2000,-3,setosa\n4,5,6,virginica\n",
    ],
)
def test_other_forms_of_a_matrix(file, text):
    assert matrix(file(text)) == [[1.5, 2000, -3], [4, 5, 6]]


@pytest.mark.parametrize(
    "header, form",
    [
        ("", "{u}::{i}::{r}::978300760"),
        ("", "user {u},Film {i} (1999),{r}"),
        ("rating,movieId,timestamp,userId\n", "{r},{i},5,{u}"),
        ("user_id;item_id;user_rating;comment\n", 'ü{u};"a;{i}";{r};'),
    ],
)
def test_other_forms_of_ratings(file, header, form):
    text = header + "\n".join(form.format(u=u, i=i, r=r) for u, i, r in RATINGS)
    assert ratings(file(text)) == CLEAN_RATINGS


def test_an_id_is_one_id_in_two_encodings(file):
    assert ratings(file("José,a,1\n".encode() + "José,b,2\n".encode("cp1252")))[0] == (2, 1)


@pytest.mark.parametrize("one, other", [("Bob", "bob."), ("7", "7.0"), ("007", "7")])
def test_ids_that_are_almost_alike_are_kept_apart_and_shown(file, one, other, capsys):
    assert ratings(file(f"{one},1,4\n{other},1,5\n"))[0] == (1, 2)
    assert f"{one!r} and {other!r}" in capsys.readouterr().out


def test_the_shape_and_all_that_was_skipped_are_printed(file, capsys):
    matrix(file("My data\n,a,b\n0,1,2\n\n1,3,4\n"))
    printed = capsys.readouterr().out
    for part in (
        "2 rows × 2 columns",
        "line 1, a title",
        "line 2, the header",
        "column 1",
        "1 empty",
    ):
        assert part in printed


@pytest.mark.parametrize(
    "read, content, message",
    [
        (matrix, "1,2,3\n4,,6\n7,8,9\n", "line 2, column 2: a missing value"),
        (matrix, "NA,2,3\n4,5,6\n7,8,9\n", "line 1, column 1: a missing value"),
        (matrix, "1,2,\n4,5,6\n7,8,9\n", "line 1, column 3: a missing value"),
        (matrix, "1,2,3\n4,5,nan\n", "line 2, column 3: a missing value"),
        (matrix, "1,2,3\n4,inf,6\n", "line 2, column 2: 'inf' is beyond"),
        (matrix, "1,2,3\n4,1_0,6\n", "line 2, column 2: '1_0' is not a number"),
        (matrix, "1,x,3\n4,5,6\n", "line 1, column 2: 'x' is not a number"),
        (matrix, "1,$2\n4,$5\n", "line 1, column 2"),
        (matrix, "1,2,3\n4,5\n7,8,9\n", "line 2: a ragged row"),
        (matrix, "5\n4,5,6\n7,8,9\n", "line 1: a ragged row"),
        (matrix, "1,2,3\n4,5,6,7\n7,8,9\n", "line 2: a ragged row"),
        (matrix, "a,b\n1,5,2,5\n3,5,4,5\n", "decimal comma needs quotes"),
        (matrix, "1,5;2\n3.5;4\n", "line 2, column 1.*use one mark"),
        (matrix, "1,234;2\n3;4\n", "line 1, column 1.*--decimal"),
        (matrix, "0,1,2\n3,4,5\n", "--header"),
        (matrix, '1,2\n"3,4\n5,6\n', "line 2"),
        (matrix, "a,b\n", "no data"),
        (matrix, "", "no data"),
        (matrix, pickle.dumps(np.eye(2)), "neither text nor .npy"),
        (
            ratings,
            "1,5,3\n2,5,4\n1,5,2\n",
            "lines 1 and 3: a duplicate rating of item '5' by user '1'",
        ),
        (ratings, "a,x,\nb,x,4\na,y,2\n", "line 1, column 3: a missing value"),
        (ratings, "1,5,3\n,5,4\n", "line 2, column 1: a missing id"),
        (ratings, "1,5,3\n2,NaN,4\n", "line 2, column 2: a missing id"),
        (ratings, "1,5,3\n#REF!,5,4\n", "line 2, column 1: a missing id"),
        (ratings, "user,item,rating\na,x,n/a\nb,y,4\n", "line 2, column 3: a missing value"),
        (ratings, "user,item,rating\n,x,3\n,y,4\n", "line 2, column 1: a missing id"),
        (ratings, "1,5\n2,5\n", r"\(user, item, rating\) are needed"),
    ],
)
def test_a_fault_is_named_with_its_place(file, read, content, message):
    with pytest.raises(UserError, match=message):
        read(file(content))


@pytest.mark.parametrize(
    "text, hints, expected",
    [
        ("1,234;2\n", Hints(decimal="point"), [[1234, 2]]),
        ("1,250;2\n", Hints(decimal="comma"), [[1.25, 2]]),
        ("0,1,2\n3,4,5\n", Hints(header="no"), [[0, 1, 2], [3, 4, 5]]),
        ("1,2,3\n4.5,5,6\n", Hints(), [[1, 2, 3], [4.5, 5, 6]]),
        ("400,410\n3,4\n", Hints(header="yes"), [[3, 4]]),
        ("9,1\n3,4\n", Hints(index_column="yes"), [[1], [4]]),
        ("id,a\n3,4\n", Hints(index_column="no"), [[3, 4]]),
    ],
)
def test_flags_settle_a_doubt(file, text, hints, expected):
    assert matrix(file(text), hints) == expected


def test_npy_files(tmp_path):
    np.save(path := tmp_path / "a.npy", np.asfortranarray(MATRIX, ">f4"))
    assert matrix(path) == MATRIX
    np.save(path, np.array(RATINGS, float))
    assert ratings(path) == CLEAN_RATINGS


@pytest.mark.parametrize(
    "array, message",
    [
        (np.array([[{}]]), "pickled"),
        (np.ones(3), "two dimensions"),
        (np.ones((2, 2), complex), "real numbers"),
        (np.array([[1, 2], [np.nan, 3]]), r"\[1, 0\]: a missing value"),
        (np.ones((1, 10_001)), "limit is 10,000"),
    ],
)
def test_a_bad_npy_file_is_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(UserError, match=message):
        matrix(tmp_path / "a.npy")


def test_a_text_file_past_the_limit_is_refused(file, monkeypatch):
    monkeypatch.setattr(user_files.limits, "MAX_BYTES", 5)
    with pytest.raises(UserError, match="limit for text is 5"):
        matrix(file("1,2\n3,4\n"))
