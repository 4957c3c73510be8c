"""CSV as spreadsheets, instruments, NumPy and MATLAB save it."""

import numpy as np
import pytest

from unfolded.errors import UnfoldedError
from unfolded.io.recordings import open_recording

X = np.random.default_rng(0).normal(size=(2, 150, 2)).view(complex)[..., 0]


def lines(pattern):
    rows = enumerate(X.T.tolist())
    return "".join(pattern.format(n=n, t=n / 480e3, a=a, b=b) + "\n" for n, (a, b) in rows)


def read(folder, text, encoding="utf-8", **keys):
    path = folder / "mesure é.CSV"
    path.write_bytes(text.encode(encoding))
    with open_recording(path, **keys) as recording:
        return recording.read(0, recording.length)[0]


PLAIN = lines("{a.real},{a.imag}")
ONE_ANTENNA = {
    "plain": PLAIN,
    "header": "I,Q\n" + PLAIN,
    "unknown header": "x,y\n" + PLAIN,
    "Q first": "Quadrature (V),In-phase (V)\n" + lines("{a.imag},{a.real}"),
    "titles": "Capture 3, roof\nSample rate,480000\n\n# 1,2\nI,Q\nV,V\n" + PLAIN + "# end\n,\n\n",
    "setting above the numbers": "Sample rate,480000\n" + PLAIN,
    "decimal commas": "sep=;\nI;Q\n" + lines("{a.real};{a.imag}").replace(".", ","),
    "quoted decimal commas": lines('"{a.real}","{a.imag}"').replace(".", ","),
    "tabs": lines("{a.real}\t{a.imag}\t").replace(".", ","),
    "spaces": "# re im\n" + lines("  {a.real:.17e}   {a.imag:.17e}"),
    "quoted empty rows": lines('""\n{a.real},{a.imag}'),
    "full-width points": PLAIN.replace(".", "\uff0e"),
    "line ends": PLAIN.replace("\n", "\r"),
    "minus signs": PLAIN.replace("-", "\u2212"),
    "index": lines("{n},{a.real},{a.imag}"),
    "index called i": "i,re,im\n" + lines("{n},{a.real},{a.imag}"),
    "index and time": lines("{n},{t},{a.real},{a.imag}"),
    "clock": lines("2024-01-02 10:00:00.{n},{a.real},{a.imag}"),
    "other columns": "I,Q,power,note\n" + lines("{a.real},{a.imag},1,ok"),
    "pandas": ",0,1\n" + lines("{n},{a.real},{a.imag}"),
    "pandas without index": "0,1\n" + PLAIN,
    "numpy complex": lines(" {a}"),
    "rows": "\n".join(",".join(map(str, part.tolist())) for part in (X[0].real, X[0].imag)),
}
TWO_ANTENNAS = {
    "pairs": lines("{a.real},{a.imag},{b.real},{b.imag}"),
    "time": "time (s);a;b;c;d\n" + lines("{t};{a.real};{a.imag};{b.real};{b.imag}"),
    "grouped": "I1,I2,Q1,Q2\n" + lines("{a.real},{b.real},{a.imag},{b.imag}"),
    "shuffled": "Q10,I2,I10,Q2\n" + lines("{b.imag},{a.real},{b.real},{a.imag}"),
    "repeated": "I,Q,I,Q\n" + lines("{a.real},{a.imag},{b.real},{b.imag}"),
    "matlab complex": lines("{a.real}{a.imag:+}i,{b.real}{b.imag:+}i"),
}


@pytest.mark.parametrize("style", ONE_ANTENNA)
def test_one_antenna(tmp_path, style):
    np.testing.assert_array_equal(read(tmp_path, ONE_ANTENNA[style]), X[:1])


@pytest.mark.parametrize("style", TWO_ANTENNAS)
def test_two_antennas(tmp_path, style):
    np.testing.assert_array_equal(read(tmp_path, TWO_ANTENNAS[style]), X)


@pytest.mark.parametrize("title", ["", "Mesure à 5 µs\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding, title):
    np.testing.assert_array_equal(read(tmp_path, title + PLAIN.replace("\n", "\r\n"), encoding), X[:1])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("I,Q\n", {}, "no rows of numbers"),
        ("I,Q\n1,2\n3\n", {}, "truncated or uneven, line 3"),
        ("1,2\n3,nan\n", {}, "'nan' on line 2, column 2"),
        ("1,x\n3,4\n5,6\n", {}, "'x' on line 1, column 2"),
        ("1,2\n#N/A,4\n", {}, "'#N/A' on line 2"),
        ("1,2\n,4\n", {}, "'' on line 2, column 1"),
        ("#DIV/0!,2\n3,4\n", {}, "'#DIV/0!' on line 1"),
        ("n/a,2\n3,4\n", {}, "'n/a' on line 1"),
        ("x\n#DIV/0!\n3\n4\n", {}, "'#DIV/0!' above line 3"),
        ('x\n""\n3\n', {}, "'' above line 3"),
        ('x\n2\n""\n3\n', {}, "'' on line 3"),
        (",2\n3,4\n", {}, "'' on line 1, column 1"),
        ("about 1,2\n3,4\n", {}, "'about 1' on line 1"),
        ("I0,Q0,I1\n1,2,3\n", {}, "no partner for the column 'I1'"),
        ("t,I0,Q0,I1,Q1\n0,1,2,3,\n", {}, "line 2 has 4 values and not 5"),
        ("1.234;-567\n12;3\n", {}, "'1.234' on line 1.*thousands"),
        ("3,1,2\n1,0,0\n2,5,1\n", {}, "odd number"),
        ("mag,phase\n1,2\n", {}, "magnitude and phase"),
        ("1,234;-567\n12;3\n", {}, "'1,234' on line 1.*thousands"),
        ("I,Q\n0,5,-0,25\n", {}, "semicolons"),
        (lines("{a.real:.4f},{a.imag:.4f}").replace(".", ","), {}, "semicolons"),
        (PLAIN, {"rx": 2}, "contradicts rx=2"),
        (PLAIN, {"min_samples": 151}, "too short"),
        (PLAIN, {"datatype": "cs16"}, "datatype is for raw files"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_tables(tmp_path, text, keys, message):
    with pytest.raises(UnfoldedError, match=message):
        read(tmp_path, text, **keys)


def test_size_limit(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(129 * 2**20)
    with pytest.raises(UnfoldedError, match="limit of 128 MiB"):
        open_recording(tmp_path / "big.csv")
