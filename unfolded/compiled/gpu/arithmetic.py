"""Complex numbers, which Triton lacks, and the decorator of all that the kernels call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import triton
import triton.language as tl

INTERPRETED = triton.knobs.runtime.interpret  # TRITON_INTERPRET counts at the time that a function is defined
PI = tl.constexpr(3.141592653589793)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that kernels call. The interpreter takes a plain one, in half the time."""
    return function if INTERPRETED else triton.jit(function)


class Complex(NamedTuple):
    re: tl.tensor
    im: tl.tensor


@inlined
def load(address: tl.tensor, mask: tl.tensor) -> Complex:
    """From complex words, or from the real symbols of OQAM. It is zero off the mask."""
    word = tl.load(address, mask, 0)
    if address.dtype.element_ty == tl.int64:
        re, im = word.to(tl.int32).to(tl.float32, bitcast=True), (word >> 32).to(tl.int32).to(tl.float32, bitcast=True)
    else:
        re, im = word, tl.full(word.shape, 0, tl.float32)
    return Complex(re, im)


@inlined
def store(address: tl.tensor, z: Complex, mask: tl.tensor) -> None:
    """An array of real symbols takes the real part, `eq:D=Re(C)`."""
    if address.dtype.element_ty == tl.int64:
        re, im = z.re.to(tl.uint32, bitcast=True).to(tl.int64), z.im.to(tl.uint32, bitcast=True).to(tl.int64)
        tl.store(address, im << 32 | re, mask)
    else:
        tl.store(address, z.re, mask)


@inlined
def plus(a: Complex, b: Complex) -> Complex:
    return Complex(a.re + b.re, a.im + b.im)


@inlined
def minus(a: Complex, b: Complex) -> Complex:
    return Complex(a.re - b.re, a.im - b.im)


@inlined
def scaled(z: Complex, factor: tl.tensor) -> Complex:
    return Complex(z.re * factor, z.im * factor)


@inlined
def times(a: Complex, b: Complex) -> Complex:
    return Complex(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


@inlined
def times_conjugate(a: Complex, b: Complex) -> Complex:
    """a·b*."""
    return Complex(a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im)


@inlined
def power(z: Complex) -> tl.tensor:
    return z.re * z.re + z.im * z.im


@inlined
def raised(base: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    return tl.exp2(tl.log2(base) * exponent)


# The next two are short series: the interpreter has no atan2, and the device library's sine needs a stack frame.


@inlined
def angle(z: Complex) -> tl.tensor:
    """From −π to π, and 0 for zero. Adding |z| to z halves its angle."""
    size = tl.maximum(tl.abs(z.re), tl.abs(z.im))
    x = tl.where(size > 0, tl.abs(z.re), 1) / tl.where(size > 0, size, 1)
    y = z.im / tl.where(size > 0, size, 1)
    for _ in tl.static_range(3):
        x += tl.sqrt(x * x + y * y)
    t = y / x
    right = 8 * t * (1 - t * t * (1 / 3 - t * t * (1 / 5 - t * t * (1 / 7 - t * t / 9))))
    return tl.where(z.re >= 0, right, tl.where(y < 0, -PI, PI) - right)


@inlined
def phasor(radians: tl.tensor) -> Complex:
    """exp(j·radians), as the fourth power of that of a quarter of the angle."""
    t = (radians - 2 * PI * tl.floor(radians / (2 * PI) + 0.5)) / 4
    cosine = 1 - t * t / 2 * (1 - t * t / 12 * (1 - t * t / 30 * (1 - t * t / 56)))
    sine = t * (1 - t * t / 6 * (1 - t * t / 20 * (1 - t * t / 42 * (1 - t * t / 72))))
    half = times(Complex(cosine, sine), Complex(cosine, sine))
    return times(half, half)
