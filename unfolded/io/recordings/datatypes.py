"""The names of sample types, and the one scaling that every format shares."""

import re

import numpy as np

from unfolded.errors import UnfoldedError

# The type of I or Q alone, by its SigMF, SoapySDR and UHD names. These are also the extensions of raw files.
COMPONENTS = {
    name: code
    for code, names in {
        "f4": "cf32 fc32 cfile",
        "f8": "cf64 fc64",
        "i4": "ci32 cs32 sc32",
        "i2": "ci16 cs16 sc16",
        "i1": "ci8 cs8 sc8",
        "u4": "cu32",
        "u2": "cu16",
        "u1": "cu8",
    }.items()
    for name in names.split()
}
_NUMPY_NAMES = {"complex64": "f4", "complex128": "f8"} | {np.dtype(code).name: code for code in COMPONENTS.values()}


def component_type(datatype: str, key: str = "datatype") -> np.dtype:
    """The type of one component of a datatype such as `cs16` or `cf32_be`. Little-endian unless it says `_be`."""
    name = str(datatype).strip().lower()
    name = f"c{name[1:]}" if components(name) == 1 else name
    code = (COMPONENTS | _NUMPY_NAMES).get(re.sub(r"_(le|be)$", "", name))
    if code is None:
        raise UnfoldedError(
            f"unknown {key} {datatype!r}: choose cf32, cf64, cs32, cs16, cs8, cu32, cu16 or cu8, "
            "with r in place of c for real samples, and add _be for big-endian"
        )
    return np.dtype((">" if name.endswith("_be") else "<") + code)


def components(datatype: str) -> int:
    """The numbers in a sample: one for real types such as `rf32` and `ri16`, else I and Q."""
    return 1 if re.fullmatch(r"r[fisu]\d+(_le|_be)?", str(datatype).strip().lower()) else 2


def sigmf_name(component: np.dtype, count: int = 2) -> str:
    order = {"<": "_le", ">": "_be", "|": ""}[component.str[0]]
    return f"{'rc'[count - 1]}{component.kind}{8 * component.itemsize}{order}"


def is_complex(dtype: np.dtype) -> bool:
    """Complex, or a record of two numbers, which is how MATLAB v7.3 and integer captures store complex values."""
    if dtype.names:
        return len(dtype.names) == 2 and all(dtype[name].kind in "iuf" for name in dtype.names)
    return dtype.kind == "c"


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biuf" or is_complex(dtype)


def split(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Views of the real and imaginary parts of an array for which `is_complex` holds."""
    if not values.dtype.names:
        return values.real, values.imag
    first, second = values.dtype.names
    if first.lower() in ("q", "im", "imag") or second.lower() in ("r", "re", "real"):
        first, second = second, first
    return values[first], values[second]


def join(i: np.ndarray, q: np.ndarray, *, scale: bool = True) -> np.ndarray:
    """I + jQ as a new C-ordered array. With `scale`, integers of up to 32 bits map onto [-1, 1) as in SigMF."""
    double = max(i.itemsize, q.itemsize) >= 8
    values = np.empty(i.shape, np.complex128 if double else np.complex64)
    for target, part in ((values.real, i), (values.imag, q)):
        if scale and part.dtype.kind in "iu" and part.itemsize <= 4:
            full_scale = 2.0 ** (8 * part.itemsize - 1)
            # Centre before rounding to single precision, which would swallow a weak 32-bit signal.
            target[...] = part - full_scale if part.dtype.kind == "u" else part
            target /= full_scale
        else:
            target[...] = part
    return values


def quantise(components: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Round to an integer type, with the largest component at the largest positive code."""
    half = 2 ** (8 * dtype.itemsize - 1)
    peak = np.abs(components).max() or 1.0
    codes = np.rint(components / peak * (half - 1))
    return (codes + half if dtype.kind == "u" else codes).astype(dtype)
