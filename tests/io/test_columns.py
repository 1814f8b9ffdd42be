import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jopes

VECTOR = np.array([0.5 - 0.25j, 0.125j, -0.75, 1e-3 + 2j])
PARTS = VECTOR.view(float).reshape(-1, 2)
NAMES = ["re", "im", "index", "bits", "q0", "psi", "note", "p"]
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
        "re,im,note\n0.5,-0.25,first\n0,0.125,\n-0.75,0,\n0.001,2,last",
        "note,amplitude\nfirst,0.5-0.25j\nsecond,0.125j\nthird,-0.75\nlast,1e-3+2j",
        "amplitude,kind\n0.5-0.25j,big\n0.125j,small\n-0.75,big\n1e-3+2j,big",
        "im,re\n# in natural units\n-0.25,0.5\n0.125,0\n0,-0.75\n2,0.001",
        "# im, re\n-0.25 0.5\n0.125 0\n0 -0.75\n2 0.001",
        "imag part  real part\n---- ----\n-0.25 0.5\n0.125 0\n0 -0.75\n2 0.001",
        "Frequency sweep\n0.5 -0.25\n0 0.125\n-0.75 0\n0.001 2",
        "QAOA p=3\n0.5 -0.25\n0 0.125\n-0.75 0\n0.001 2",
        "```csv\nre,im\n０．５,-0.25\n0,0.125\n-0.75,0\n0.001,2\n```",
        "amplitude,note\n-,-\n0.5-0.25j,first\n0.125j,second\n-0.75,third\n1e-3+2j,last",
        "im,re,\n0.125,0,1\n-0.25,0.5,0\n0,-0.75,2\n2,0.001,3",
        "index,state\n1,0.125j\n0,0.5-0.25j\n2,-0.75\n3,1e-3+2j",
        "Real state\n0,0.5-0.25j\n1,0.125j\n2,-0.75\n3,1e-3+2j",
        "p = 3\n0 0.5 -0.25\n1 0 0.125\n2 -0.75 0\n3 0.001 2",
        "Real part,Imaginary part\nre,im\n0.5,-0.25\n0,0.125\n-0.75,0\n0.001,2",
        "12/2024\n0.5-0.25j\n0.125j\n-0.75\n1e-3+2j",
        "[0 0.5 -0.25\n 1 0 0.125\n 2 -0.75 0\n 3 0.001 2]",
        "φ\n0.5-0.25j\n0.125j\n-0.75\n1e-3+2j",
        "p\n0.5-0.25j\n0.125j\n-0.75\n1e-3+2j",
        "[[0.5, -0.25], [0, 0.125], [-0.75, 0], [0.001, 2]]",
        "{{0.5, -0.25}, {0,\n 0.125}, {-0.75, 0},\n {0.001, 2}}",
        "[0.5, -0.25]\n[0, 0.125]\n[-0.75, 0]\n[0.001, 2]",
        "dims = [2, 2]\npsi = [0.5 -0.25; 0 0.125;\n -0.75 0; 0.001 2];",
        "{0.5` - 0.25` I, 0.125 I,\n -0.75, 1.*^-3 + 2 I}",
        "{1/2 - I/4, I/8, -Sqrt[9/16], 1/1000 + 2*I}",
        "ComplexF64[0.5 - 0.25im, 0.0 + 0.125im, -0.75 + 0.0im, 0.001 + 2.0im]",
        "Complex{Float32}[0.5f0 - 0.25f0im, 0.0f0 + 0.125f0im, -0.75f0, 1.0f-3 + 2.0f0im]",
        "4-element Vector{ComplexF64}:\n 0.5 - 0.25im\n 0.0 + 0.125im\n -0.75\n 0.001 + 2.0im",
        "re,im,prob\n0.5,-0.25,0.3\n0,0.125,0.02\n-0.75,0,0.56\n0.001,2,4",
    ],
)
def test_spellings(path, text):
    np.testing.assert_array_equal(read(path, text), VECTOR)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: np.savetxt(path, VECTOR),
        lambda path: np.savetxt(path, PARTS[:, ::-1], header="im re"),
        lambda path: pd.Series(VECTOR).to_csv(path),
        lambda path: pd.Series(VECTOR).to_csv(path, index=False),
        lambda path: pd.DataFrame([VECTOR]).to_csv(path, index=False),
        lambda path: pd.DataFrame(PARTS).to_csv(path, index=False),
        lambda path: pd.DataFrame(PARTS).to_string(path),
        lambda path: pd.DataFrame(PARTS[:, ::-1], columns=["im", "re"]).to_string(path),
        lambda path: pd.Series(VECTOR, name="psi")[::-1].reset_index().to_csv(path),
        lambda path: path.write_text(repr(VECTOR)),
        lambda path: path.write_text(np.array2string(VECTOR, max_line_width=40)),
        lambda path: path.write_text(str(list(VECTOR))),
        lambda path: path.write_text(str(PARTS)),
        lambda path: pd.DataFrame(PARTS).to_csv(path),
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
        ("[[0.6, 0.1], [0.8, 0.2]]", [0.6 + 0.1j, 0.8 + 0.2j]),
        ("{0.1, 0.2,\n0.3, 0.5}", [0.1, 0.2, 0.3, 0.5]),
        ("[0.1 0.2 0.3\n 0.5]", [0.1, 0.2, 0.3, 0.5]),
        ("[0.6; 0.8]", [0.6, 0.8]),
        ("I\n1 + I\n-I\n1 - 2 I", [1j, 1 + 1j, -1j, 1 - 2j]),
        ("psi\n0,5-0,5j\n0,5+0j", [0.5 - 0.5j, 0.5]),
        ("{I, -I}", [1j, -1j]),
        ("{1/Sqrt[4], (1 + I)/2}", [0.5, 0.5 + 0.5j]),
        ("0\n0.6\n0.8", [0.6, 0.8]),
        ("0\n0.6\n0.8\n0", [0, 0.6, 0.8, 0]),
        ("00 3\n11 4", [3, 0, 0, 4]),
        ("bits amplitude\n00 100\n11 900", [100, 0, 0, 900]),
        ("amplitude\n0.25\n0.75", [0.25, 0.75]),
        ("amplitude\n10\n11", [10, 11]),
        ("Ground state\n0.6 0\n0.8 0", [0.6, 0.8]),
    ],
)
def test_forms_that_look_alike(path, text, expected):
    np.testing.assert_array_equal(read(path, text), expected)


@pytest.mark.parametrize(
    "text",
    [
        ",bitstring,real,imag\n0,110,0.8,0\n1,001,-0.6,0",
        "index,config,re,im\n0,110,0.8,0\n1,001,-0.6,0",
        "0 110 0.8\n1 001 -0.6",
        "0 110 0.8 0\n1 001 -0.6 0",
        "re,im,bits\n0.8,0,110\n-0.6,0,001",
        "amplitude,x,name\n0.8,110,left\n-0.6,001,right",
        "0.8 110\n-0.6 001",
        "0,8 |110>\n-0,6 |001>",
        "q0,q1,q2,re,im\n1,1,0,0.8,0\n0,0,1,-0.6,0",
        "psi site_2 site_1 site_0\n0.8 0 1 1\n-0.6 1 0 0",
        "a,b,c,amplitude\n1,1,0,0.8\n0,0,1,-0.6\n0,0,0,0\n1,1,1,0",
        "110: 0.8\n001: -0.6",
        "110: 0.8, 0\n001: -0.6, 0",
        "110: 0,80\n001: -0,60\n000: 0",
        "|110> = 0.8\n|001> = -0.6",
        "{'110': (0.8+0j), '001': -0.6}",
        '{\n "110": [0.8, 0],\n "001": [-0.6, 0]\n}',
        '{"110" -> 4/5, "001" -> -3/5}',
        '[["110", 0.8], ["001", -0.6]]',
        "110,001\n0.8,-0.6",
        "0,1\n110,0.8\n001,-0.6",
        "state,amplitude\n1 1 0,0.8\n0 0 1,-0.6",
        "state,amplitude\n0b110,0.8\n0b001,-0.6",
    ],
)
def test_the_labels_decide(path, text):
    np.testing.assert_array_equal(read(path, text), [0, -0.6, 0, 0, 0, 0, 0.8, 0])


def test_a_bitstring_is_not_the_real_part_of_what_follows(path):
    np.testing.assert_array_equal(read(path, "00 -0.6j\n11 -I"), [-0.6j, 0, 0, -1j])


def test_bitstrings_that_lost_their_zeros_are_read_only_if_all_are_there(path):
    np.testing.assert_array_equal(read(path, "bits,psi\n10,3\n0,1\n11,4\n1,2"), [1, 2, 3, 4])
    with pytest.raises(ValueError, match="leading zeros"):
        read(path, "bits,psi\n0,0.6\n11,0.8")


@settings(seeded, max_examples=60)
@given(
    seed=st.integers(0, 1000),
    label=st.sampled_from(["bitstring", "state", "x", "sites"]),
    parts=st.booleans(),
    index=st.sampled_from(["none", "kept", "renumbered"]),
    separator=st.sampled_from(",;\t"),
)
def test_pandas_tables_in_any_order_of_rows_and_columns(path, seed, label, parts, index, separator):
    rng = np.random.default_rng(seed)
    places = rng.permutation(8)[: rng.integers(1, 9)]
    vector = np.zeros(8, complex)
    vector[places] = rng.normal(size=(len(places), 2)) @ [1, 1j]
    strings = [f"{place:03b}" for place in places]
    sites = {f"q{k}": [string[k] for string in strings] for k in range(3)}
    values = {"re": vector.real, "im": vector.imag} if parts else {"amplitude": vector}
    table = pd.DataFrame(values | {"prob": abs(vector) ** 2}).iloc[places]
    table = table.assign(**(sites if label == "sites" else {label: strings}))
    table = table.iloc[:, rng.permutation(table.shape[1])]
    table = table.reset_index(drop=True) if index == "renumbered" else table
    table.to_csv(path, sep=separator, index=index != "none")
    np.testing.assert_array_equal(jopes.load(path).to_dense(), vector)


def test_dims_describe_qudits(path):
    np.testing.assert_array_equal(read(path, "0\n0.6\n0.8", dims=3), [0, 0.6, 0.8])
    np.testing.assert_array_equal(np.flatnonzero(read(path, "n0 n1 psi\n1 11 1", dims=12)), [23])
    assert read(path, "1\n2\n3\n4\n5\n6", dims=[2, 3]).size == 6
    np.testing.assert_array_equal(np.flatnonzero(read(path, "|02> 1\n|21> 1", dims=3)), [2, 7])


@pytest.mark.parametrize(
    ("text", "words", "expected"),
    [
        ("0.1\n0.2\n0.3\n0.4", "probabilities do, but are read as amp", [0.1, 0.2, 0.3, 0.4]),
        ("00 0.17\n01 0.17\n11 0.67", "probabilities", [0.17, 0.17, 0, 0.67]),
        ("00 100\n11 900", "counts of 1000 shots", [100, 0, 0, 900]),
        ("00,100\n11,101", "counts of 201 shots", [100, 0, 0, 101]),
        ('{"00": 497, "11": 503}', "counts", [497, 0, 0, 503]),
        ("1 1\n0 0\n" * 4, "list of shots", [1 + 1j, 0] * 4),
        ("10\n11", "list of shots", [10, 11]),
        ("0.6 1\n0.8 0", "looks like an index", [0.6 + 1j, 0.8]),
        ("[[0.75, 0], [0, 0.25]]", "density matrix", [0.75, 0.25j]),
        ("[0.1 0.2\n 0.3 0.4]", "ambiguous.*comma.*semicolon", [0.1 + 0.2j, 0.3 + 0.4j]),
        ("x psi\n0.1 0.2\n0.3 0.4", "ambiguous", [0.1 + 0.2j, 0.3 + 0.4j]),
        ("0\n1\n2", "pandas' header.*dims", [1, 2]),
        ("amplitude,spin\n0.6,up\n0.8,down", r"\('spin'\) could label", [0.6, 0.8]),
        ("re,im,k\n0.6,0,0\n0.8,0,3", r"\('k'\) could label", [0.6, 0.8]),
        ("a,b,re,im\n1,1,1,0\n1,-1,2,0\n-1,1,3,0\n-1,-1,4,0", "could label", [1, 2, 3, 4]),
    ],
)
def test_what_may_be_something_else_is_read_with_a_warning(path, text, words, expected):
    with pytest.warns(UserWarning, match=words):
        np.testing.assert_array_equal(read(path, text), expected)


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
        ("00\n11\n11\n00", "list of shots"),
        ("0 1 1\n1 0 1\n0 1 1\n0 0 0", "list of shots"),
        ("q0,q1\n0,1\n1,1", "list of shots"),
        (",outcome\n0,3\n1,0", "list of shots"),
        ("['00', '11']", "list of shots"),
        ("|psi|,φ\n0.6,0.1\n0.8,0.2", "moduli or phases"),
        ("abs(psi)\n0.6\n0.8", "moduli or phases"),
        ("p\n0.4\n0.7", "probabilities"),
        ("bits freq\n00 0.4\n11 0.7", "probabilities"),
        ("x,|psi|^2\n0.1,0.4\n0.2,0.7", "probabilities"),
        ("|ψ|²\n0,4\n0,7", "probabilities"),
        ("bitstring,shots\n00,1\n11,2", "counts"),
        ("x,psi\n0.1,0.6\n0.2,0.8", "real and imaginary parts, or amplitudes and something"),
        ("psi0,psi1\n0.1,0.6\n0.2,0.8", "ambiguous"),
        ("0 0 0.6\n1 1 0.8", "values of sites, or an index"),
        ("a,b,re,im\n0,0,0.6,0\n1,1,0.8,0", "values of sites, or an index"),
        ("00: 0,6\n11: 0,8", "decimal comma"),
        ("re,im,spins\n0.6,0,uu\n0.8,0,dd", "mere note, or labels"),
        ("amplitude,spins\n1,uu\n2,dd\n3,ud\n4,du", "mere note, or labels"),
        ("re,im,k\n0.6,0,1\n0.8,0,0", "mere note, or labels"),
        ("00 01 0.6\n11 10 0.8", "both hold bitstrings"),
        ("bits,q0,q1,psi\n01,1,0,1", "disagree"),
        ("q0,q1,psi\n1,-1,0.6\n-1,1,0.8", "line 3 has '-1'"),
        ("q0,q1,psi\n0,0,n/a\n1,1,0.8", "line 2 has 'n/a'"),
        (",bits,re,im\n0,110,n/a,0\n1,001,0.6,0", "line 2 has 'n/a'"),
        ("0 110 n/a\n1 001 0.6", "line 1 has 'n/a'"),
        ("n/a 00\n0.6 01\n0.8 10", "line 1 has 'n/a'"),
        ("|0> 0.6\n|11> 0.8", "line 2: 11 is not as long"),
        ("[0.6x, 0.6, 0.8]", "line 1 has '0.6x'"),
        ("[0.6, 0.8,\n0.1, 0.2", "cut off"),
        ("[0.6, 0.8,\n..., 0.2]", r"line 2 has '\.\.\.'"),
        ("[[[1, 2], [3, 4]], [[5, 6], [7, 8]]]", "nested"),
        ("[[0.6, 0.1], 0.8, 0]", "nested"),
        ("re = [0.6, 0.8]\nim = [0.1, 0.2]", "two lists"),
        ("0.6\n1/0", "line 2 has '1/0'"),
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


@pytest.mark.filterwarnings("ignore::UserWarning")
@seeded
@given(st.lists(st.sampled_from([*'0123.,;-+eij/:()[]"|>\t \n\n\n', *NAMES]), max_size=30))
def test_any_text_gives_a_finite_state_or_an_error_that_names_the_file(path, pieces):
    try:
        vector = read(path, "".join(pieces))
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert np.isfinite(vector).all() and vector.any()
