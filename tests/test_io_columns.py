import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jopes

VECTOR = np.array([0.5 - 0.25j, 0.125j, -0.75, 1e-3 + 2j])
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("columns") / "psi.txt"


def read(path, text, encoding="utf-8", **options):
    path.write_bytes(text.encode(encoding))
    return np.asarray(jopes.load(path, **options).to_dense())


@pytest.mark.parametrize(
    "text",
    [
        "0.5-0.25j\n0.125j\n-0.75\n1e-3+2j",
        "0.5 - 0.25im\n0.0 + 0.125im\n-0.75 + 0.0im\n0.001 + 2.0im",
        "0.5-0.25*I\n0.125*I\n\u22120.75\n1.*^-3+2*I",
        "(0.5,-0.25)\n(0,0.125)\n(-0.75,0)\n(1.0D-03,2)",
        "[0.5-0.25j, 0.125j, -0.75, 1e-3+2j]",
        "0,5 -0,25\n0 0,125\n-0,75 0\n0,001 2",
        '"0,5","-0,25"\n"0","0,125"\n"-0,75","0"\n"0,001","2"',
        "sep=;\nIm;Re\n-0,25;0,5;\n0,125;0;\n;;\n0;-0,75;\n2;0,001;",
        ",Run 7 of 12,\n,re,im\n,0.5,-0.25\n,0,0.125\n,-0.75,0\n,0.001,2",
        "1 0.5 -0.25\n2 0 0.125 # small\n4 0.001 2\n3 -0.75 0",
        "|11> 1e-3+2j\n|00> 0.5-0.25j\n|01> 0.125j\n|10> -0.75",
        "amplitude;index\n0.125j;1\n0.5-0.25j;0\n-0.75;2\n1e-3+2j;3",
        "re,im,note\n0.5,-0.25,first\n0,0.125,second\n-0.75,0,third\n0.001,2,last",
        "re,im,prob\n0.5,-0.25,0.3\n0,0.125,0.02\n-0.75,0,0.56\n0.001,2,4",
    ],
)
def test_spellings(path, text):
    np.testing.assert_array_equal(read(path, text), VECTOR)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: np.savetxt(path, VECTOR),
        lambda path: np.savetxt(path, VECTOR.view(float).reshape(-1, 2)[:, ::-1], header="im re"),
        lambda path: pd.Series(VECTOR).to_csv(path),
        lambda path: pd.DataFrame(VECTOR.view(float).reshape(-1, 2)).to_csv(path),
        lambda path: pd.DataFrame({"a": VECTOR.real, "b": VECTOR.imag}).to_csv(path, decimal=","),
    ],
)
def test_what_numpy_and_pandas_write(path, write):
    write(path)
    np.testing.assert_array_equal(jopes.load(path).to_dense(), VECTOR)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,6\n0\n0\n-0,8", [0.6, 0, 0, -0.8]),
        ("amplitude\n0,6\n0,8", [0.6, 0.8]),
        ("re,im\n0,6\n0,8", [6j, 8j]),
        ("1,0\n0,0\n0,0\n1,0", [1, 0, 0, 1]),
        ("00 0.6\n11 0.8", [0.6, 0, 0, 0.8]),
        ("0 0.6\n1 0\n2 0\n3 0.8", [0.6, 0, 0, 0.8]),
        ("0.0e+00 0.6\n1.0e+00 0\n2.0e+00 0\n3.0e+00 0.8", [0.6, 0, 0, 0.8]),
        ("0.6, 0.8", [0.6, 0.8]),
    ],
)
def test_forms_that_look_alike(path, text, expected):
    np.testing.assert_array_equal(read(path, text), expected)


def test_dims_describe_qudits(path):
    assert read(path, "1\n2\n3\n4\n5\n6", dims=[2, 3]).size == 6
    np.testing.assert_array_equal(np.flatnonzero(read(path, "|02> 1\n|21> 1", dims=3)), [2, 7])


def test_probabilities_in_place_of_amplitudes_warn(path):
    with pytest.warns(UserWarning, match="read as amplitudes"):
        read(path, "0.1\n0.2\n0.3\n0.4")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,6\n0,8", "line 1 is ambiguous.*decimal comma"),
        ("0 0.6\n3 0.8", "indices or real parts"),
        ("1.234;0\n0,5;0", "decimal mark"),
        ("0.1 0.2 0.3\n0.4 0.5 0.6", "3 columns"),
        ("0.1 0.2\n0.3\n0.4 0.5\n0.6 0.7", "line 2 .* has 1 columns"),
        ("0.1\n0.2\n0.3", "3 amplitudes.*dims"),
        ("0.1\nnan", "line 2 has 'nan'"),
        ("0.1\n1e999", "line 2 .* too large"),
        ("0.1\n0.2\ntotal\n0.3", "line 3 has 'total'"),
        ("abs,phase\n0.6,0.1\n0.8,0.2", "moduli or phases"),
        ("outcome,probability,log_probability\n|0>,0.5,-0.69\n|1>,0.5,-0.69", "probabilities"),
        ("amplitude,phase\n0.6,0.1\n0.8,0.2", "moduli or phases"),
        ("00 n/a\n01 0.6\n10 0.8", "line 1 has 'n/a'"),
        ("0.6\n(0.8)", r"line 2 has '\(0.8\)'"),
        ("index,re,im\n0,0.6,0\ntotal,0.6,0", "line 3 has 'total'"),
        ("01 0.6\n01 0.8", "line 2 repeats"),
        ("0" * 80 + " 1.0", "memory"),
        ("0\n0", "zero"),
        ("Dear diary", "no line holds only numbers"),
    ],
)
def test_ambiguous_and_wrong_files_name_the_cause(path, text, words):
    with pytest.raises(ValueError, match=words):
        read(path, text)


@seeded
@given(
    seed=st.integers(0, 1000),
    sites=st.integers(1, 4),
    marks=st.sampled_from(
        [(s, ".") for s in [",", ", ", ";", "\t", "   "]] + [(";", ","), ("\t", ",")]
    ),
    style=st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}", '"{!r}"']),
    title=st.sampled_from(
        [
            "",
            "Zustand für L = 4, g = 0.5",
            "# 4 sites",
            "Ground state",
            "State amplitudes",
            "2024 run; final",
        ]
    ),
    header=st.booleans(),
    index=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
)
def test_any_mix_of_habits_gives_the_same_vector(
    path, seed, sites, marks, style, title, header, index, newline, encoding
):
    separator, decimal = marks
    rng = np.random.default_rng(seed)
    parts = rng.normal(size=(2**sites, 2)) * 10.0 ** rng.integers(-30, 3, (2**sites, 2))
    rows = [
        [str(k)] * index + [style.format(x).replace(".", decimal) for x in pair]
        for k, pair in enumerate(parts.tolist())
    ]
    lines = [title, *map(separator.join, [["n"] * index + ["Re", "Im"]] * header + rows)]
    np.testing.assert_array_equal(read(path, newline.join(lines), encoding), parts @ [1, 1j])


@pytest.mark.filterwarnings("ignore:the numbers add up")
@seeded
@given(st.lists(st.sampled_from([*'0123.,;-+ej()"|>\t \n\n\n', "re", "im", "index"]), max_size=30))
def test_any_text_gives_a_finite_state_or_an_error_that_names_the_file(path, pieces):
    try:
        vector = read(path, "".join(pieces))
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert np.isfinite(vector).all() and vector.any()
