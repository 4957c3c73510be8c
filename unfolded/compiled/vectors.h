// Real and complex vectors of the processor's own width, in the precision REAL, as GCC and Clang provide them.

#include <stddef.h>
#include <stdint.h>

#include <limits>
#include <utility>

namespace {

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif

using real = REAL;
using int64 = int64_t;
typedef real vec __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real))));
struct cvec { vec re, im; };
using mask = decltype(vec{} < vec{});

constexpr int64 LANES = VECTOR_BYTES / sizeof(real);
constexpr real EPS = std::numeric_limits<real>::epsilon(), TINY = EPS * EPS;
constexpr vec ZERO = {};

inline vec& at(real* address) { return *reinterpret_cast<vec*>(address); }
inline vec at(const real* address) { return *reinterpret_cast<const vec*>(address); }
inline real* reals(cvec* values) { return reinterpret_cast<real*>(values); }
inline vec power(cvec x) { return x.re * x.re + x.im * x.im; }
inline cvec operator*(cvec x, vec gain) { return {x.re * gain, x.im * gain}; }
inline cvec operator-(cvec x, cvec y) { return {x.re - y.re, x.im - y.im}; }
inline cvec times(cvec x, cvec y) { return {x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re}; }
inline cvec times_conjugate(cvec x, cvec y) { return {x.re * y.re + x.im * y.im, x.im * y.re - x.re * y.im}; }
inline void add_times_conjugate(cvec& sum, cvec x, cvec y) {
    sum = {sum.re + x.re * y.re + x.im * y.im, sum.im + x.im * y.re - x.re * y.im};
}
template <class T> inline T at_least(T x, T low) { return x < low ? low : x; }  // NaN passes
template <class T> inline T at_most(T x, T high) { return x > high ? high : x; }
inline vec magnitude(vec x) { return at_least(x, -x); }

inline bool any(mask x) {
    bool found = false;
    for (int64 lane = 0; lane < LANES; ++lane) found |= x[lane] != 0;
    return found;
}

inline double total(vec x) {
    double sum = 0;
    for (int64 lane = 0; lane < LANES; ++lane) sum += x[lane];
    return sum;
}

// exp(x) for x <= 0, as a short series raised to the power 64.
inline vec decay(vec x) {
    vec sum = ZERO + 1, small = at_least(x, ZERO - 40) * (real(1) / 64);
    for (int order = sizeof(real) * 2; order; --order) sum = 1 + sum * small * (real(1) / order);
    for (int squaring = 0; squaring < 6; ++squaring) sum *= sum;
    return sum;
}

// The lanes of the lower or the upper halves of two vectors, alternating.
template <int upper, size_t... lane> inline vec zip(vec x, vec y, std::index_sequence<lane...>) {
#ifdef __clang__
    return __builtin_shufflevector(x, y, (upper * LANES / 2 + lane / 2 + lane % 2 * LANES)...);
#else
    return __builtin_shuffle(x, y, decltype(x < y){(upper * LANES / 2 + lane / 2 + lane % 2 * LANES)...});
#endif
}

// target[column, row] = source[row, column], for arrays whose rows lie a pitch apart.
inline void transpose(const real* source, int64 source_pitch, real* target, int64 target_pitch, int64 rows,
                      int64 columns) {
    if (rows < LANES || columns < LANES) {
        for (int64 row = 0; row < rows; ++row)
            for (int64 i = 0; i < columns; ++i) target[i * target_pitch + row] = source[row * source_pitch + i];
        return;
    }
    constexpr auto lanes = std::make_index_sequence<LANES>();
    for (int64 down = 0; down < rows; down += LANES) {
        for (int64 across = 0; across < columns; across += LANES) {
            // The last tile overlaps the one before it.
            const int64 row = at_most(down, rows - LANES), column = at_most(across, columns - LANES);
            vec tile[LANES], zipped[LANES];
            for (int i = 0; i < LANES; ++i) tile[i] = at(source + (row + i) * source_pitch + column);
#pragma GCC unroll 4
            for (int stage = 1; stage < LANES; stage *= 2) {
                for (int i = 0; i < LANES / 2; ++i) {
                    zipped[2 * i] = zip<0>(tile[i], tile[i + LANES / 2], lanes);
                    zipped[2 * i + 1] = zip<1>(tile[i], tile[i + LANES / 2], lanes);
                }
                for (int i = 0; i < LANES; ++i) tile[i] = zipped[i];
            }
            for (int i = 0; i < LANES; ++i) at(target + (column + i) * target_pitch + row) = tile[i];
        }
    }
}

}  // namespace
