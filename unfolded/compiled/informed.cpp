// The classical informed receiver for one stream, a frame at a time, with neighbouring subcarriers in the lanes of a
// vector (a block). Each function mirrors the step that it is named after; the Python modules are the reference.
//
// Built with -DREAL=float|double, -DOQAM=0|1 (real symbols), -DAXES=1|2 (that carry bits), -DLEVELS=n (on an axis),
// -DSTEP=x (half their distance), and -DRX=n and -DNEIGHBOURS=n, which keep the sums in registers.

#include "vectors.h"

// As `_Link` in fused.py. Tables have subcarriers last, padded with zeros to `width`.
struct Link {
    int64 subcarriers, fft_size, symbols, width, reach_up, reach_later, period, noise_iterations;
    double noise_gain, variance_floor;
    const real *layouts;  // [layout, (payload, known re, known im), width]: most symbols are alike, and share one
    const int64 *layout;  // [symbol], where its layout starts
    const real *active;   // [width]
    const real *weights;  // [period, neighbour, width]
    const int64 *offsets; // [neighbour, (subcarriers up, symbols later)]
};

namespace {

struct Receiver {
    const Link link;
    static constexpr int64 rx = RX;
    static constexpr real step = STEP;
    const int64 N = link.symbols, blocks = (link.subcarriers + LANES - 1) / LANES;
    const int64 pitch = link.width + 2 * LANES * ((link.reach_up + LANES - 1) / LANES);
    const real variance_floor = link.variance_floor;
    cvec* grid = nullptr;        // [block, rx, symbol]
    cvec* channel = nullptr;     // [block, rx]
    cvec* points = nullptr;      // [block, symbol], the readout's symbols
    vec* enhancement = nullptr;  // [block]
    vec* scatter = nullptr;      // [block]
    real* decisions = nullptr;   // OQAM: [symbol, pitch], with a margin for the neighbours on all sides
    bool* moved = nullptr;       // [block]: its last fit changed its channel
    bool* flipped = nullptr;     // [block], OQAM: this iteration changed one of its decisions
    real tiny = 0, noise_floor = 0;  // as for a grid of unit power, in the units of this one
    const cvec* coming = nullptr;  // the next frame

    // Lays the arrays out in zeroed memory, and returns the bytes that they take.
    int64 place(uintptr_t memory) {
        uintptr_t next = memory;
        auto take = [&](int64 bytes) { return reinterpret_cast<void*>((next += bytes) - bytes); };
        grid = static_cast<cvec*>(take(blocks * rx * N * sizeof(cvec)));
        channel = static_cast<cvec*>(take(blocks * rx * sizeof(cvec)));
        points = static_cast<cvec*>(take(blocks * N * sizeof(cvec)));
        enhancement = static_cast<vec*>(take(blocks * sizeof(vec)));
        scatter = static_cast<vec*>(take(blocks * sizeof(vec)));
        take((link.reach_later * pitch + (pitch - link.width) / 2) * sizeof(real));
        decisions = static_cast<real*>(take(OQAM * (N + link.reach_later) * pitch * sizeof(real)));
        moved = static_cast<bool*>(take(blocks));
        flipped = static_cast<bool*>(take(blocks));
        return next - memory;
    }

    int64 lanes_in(int64 b) const { return b + 1 < blocks ? LANES : link.subcarriers - b * LANES; }
    vec table(const real* rows, int64 row, int64 b) const { return at(rows + row * link.width + b * LANES); }
    vec payload(int64 b, int64 n) const { return table(link.layouts + link.layout[n], 0, b); }
    vec known(int64 b, int64 n, int axis) const { return table(link.layouts + link.layout[n], 1 + axis, b); }

    // State.start: take a frame and its first channel estimate. Returns the grid's RMS and what it was divided by.
    std::pair<real, real> start(const real* input, const real* estimate) {
        const int64 M = link.subcarriers, rows = blocks * rx;
        for (int64 row = 0; row < rows; ++row) {
            const int64 b = row / rx, first = row % rx * M + b * LANES;
            channel[row] = cvec{};
            if (lanes_in(b) < LANES) for (int64 n = 0; n < N; ++n) grid[row * N + n] = cvec{};
            transpose(input + 2 * first * N, 2 * N, reals(grid + row * N), LANES, lanes_in(b), 2 * N);
            transpose(estimate + 2 * first, 2, reals(channel + row), LANES, lanes_in(b), 2);
        }
        const real rms = level();
        if (rms > real(1e-6) && rms < real(1e6)) return {rms, 1};  // no square, and no `tiny`, leaves the range
        const real divisor = peak();
        if (!(divisor > std::numeric_limits<real>::min() * 1000)) return {1, 1};
        divide(divisor);
        return {level(), divisor};
    }

    real peak() const {
        vec peaks = ZERO;
        for (int64 i = 0; i < blocks * rx * N; ++i)
            peaks = at_least(peaks, at_least(magnitude(grid[i].re), magnitude(grid[i].im)));
        real highest = 0;
        for (int64 lane = 0; lane < LANES; ++lane) highest = at_least(highest, peaks[lane]);
        return highest;
    }

    real level() const {
        double energy = 0;
        for (int64 row = 0; row < blocks * rx; ++row) {
            vec sum = ZERO;
            for (int64 n = 0; n < N; ++n) sum += power(grid[row * N + n]);
            energy += total(sum);
        }
        return __builtin_sqrt(energy / (rx * link.subcarriers * N));
    }

    void divide(real scale) {
        const vec inverse = ZERO + 1 / scale;
        for (int64 i = 0; i < blocks * rx * N; ++i) grid[i] = grid[i] * inverse;
        for (int64 row = 0; row < blocks * rx; ++row) channel[row] = channel[row] * inverse;
    }

    // The next frame comes in from memory a few lines at a time, while this one is worked on.
    static void fetch(const cvec* values) {
        for (size_t byte = 0; byte < rx * sizeof(cvec); byte += 64)
            __builtin_prefetch(reinterpret_cast<const char*>(values) + byte, 0, 2);
    }

    // Hands each symbol's index and its combined value to `use`.
    template <class Use> void combining(int64 b, Use use) {
        vec gram = ZERO;
        for (int64 r = 0; r < rx; ++r) gram += power(channel[b * rx + r]);
        enhancement[b] = 1 / (gram + tiny);
        cvec combiner[rx];
        for (int64 r = 0; r < rx; ++r) combiner[r] = channel[b * rx + r] * enhancement[b];
        const cvec* y = grid + b * rx * N;
        for (int64 n = 0; n < N; ++n) {
            cvec combined = times_conjugate(y[n], combiner[0]);
            for (int64 r = 1; r < rx; ++r) add_times_conjugate(combined, y[r * N + n], combiner[r]);
            use(n, combined);
        }
    }

    vec decide(vec x) const {
        vec level = x < 0 ? ZERO - step : ZERO + step;
        for (int distance = LEVELS / 4; distance; distance /= 2) {
            // A binary search outwards, from the innermost level on this side
            const vec stride = x < 0 ? ZERO - 2 * distance * step : ZERO + 2 * distance * step;
            const vec border = level + stride - (x < 0 ? ZERO - step : ZERO + step);
            level = (x - border) * stride >= 0 ? level + stride : level;
        }
        return level;
    }

    cvec projection(int64 b, int64 n, cvec point) const {
        const vec re = known(b, n, 0) + decide(point.re) * payload(b, n);
        return {re, OQAM ? ZERO : known(b, n, 1) + (AXES == 2 ? decide(point.im) * payload(b, n) : ZERO)};
    }

    // Frequency is circular. An empty bin has weight zero, so its margin is left as it is.
    void wrap_decisions() {
        const int64 M = link.subcarriers, P = link.fft_size;
        for (int64 u = P - M + 1; u <= link.reach_up; ++u)
            for (real* row = decisions; row < decisions + N * pitch; row += pitch)
                row[-u] = row[P - u], row[M - 1 + u] = row[M - 1 + u - P];
    }

    // Hands each symbol's index and its virtual symbol to `use`.
    template <class Use> void reconstruction(int64 b, Use use) {
        int64 jumps[NEIGHBOURS + 1];  // from a decision to each neighbour's
        for (int64 k = 0; k < NEIGHBOURS; ++k) jumps[k] = link.offsets[2 * k] + link.offsets[2 * k + 1] * pitch;
        for (int64 phase = 0; phase < link.period; ++phase) {
            vec weights[NEIGHBOURS + 1];
            for (int64 k = 0; k < NEIGHBOURS; ++k) weights[k] = table(link.weights, phase * NEIGHBOURS + k, b);
            for (int64 n = phase; n < N; n += link.period) {
                const real* own = decisions + n * pitch + b * LANES;
                vec halves[2] = {};  // one chain of additions would keep the processor waiting
#pragma GCC unroll 16
                for (int64 k = 0; k < NEIGHBOURS; ++k) {
                    const vec term = weights[k] * at(own + jumps[k]);
                    halves[k % 2] = k < 2 ? term : halves[k % 2] + term;
                }
                use(n, cvec{at(own), halves[0] + halves[1]});
            }
        }
    }

    // Fits to what `virtual_symbols` hands out, and returns the energy of the change.
    template <class Source> vec channel_fit(int64 b, Source virtual_symbols) {
        const cvec* y = grid + b * rx * N;
        const cvec* next = coming + b * rx * N;
        vec gram = ZERO, change = ZERO;
        cvec cross[rx] = {};
        virtual_symbols([&](int64 n, cvec point) {
            gram += power(point);
            for (int64 r = 0; r < rx; ++r) add_times_conjugate(cross[r], y[r * N + n], point);
            fetch(next), next += rx;
        });
        const vec active = table(link.active, 0, b), inverse = active / (gram * active + TINY);
        moved[b] = false;
        for (int64 r = 0; r < rx; ++r) {
            cvec &own = channel[b * rx + r], fitted = cross[r] * inverse;
            moved[b] |= any(fitted.re != own.re) || any(fitted.im != own.im);
            change += power(fitted - own);
            own = fitted;
        }
        return change;
    }

    // OQAM's decisions, all of which come before any fit. Returns whether one of them changed.
    bool renew_decisions(int64 b) {
        real* own = decisions + b * LANES;
        mask changed = {};
        combining(b, [&](int64 n, cvec point) {
            const vec decision = projection(b, n, point).re;
            changed |= decision != at(own + n * pitch);
            at(own + n * pitch) = decision;
        });
        return any(changed);
    }

    // Whether a decision changed within the neighbourhood of a block. A last block that is not full may be reached over.
    bool flipped_near(int64 b) const {
        const int64 reach = (link.reach_up + blocks * LANES - link.subcarriers + LANES - 1) / LANES;
        for (int64 other = b - reach; other <= b + reach; ++other)
            if (flipped[(other % blocks + blocks) % blocks]) return true;
        return false;
    }

    // A step whose input is the same as in the last iteration would give the same output, to the bit, and is left out.
    int64 iterate(int64 layers, double tolerance) {
        for (int64 layer = 1; layer <= layers; ++layer) {
            vec change = ZERO, earlier = ZERO;
            for (int64 row = 0; row < blocks * rx; ++row) earlier += power(channel[row]);
            if (OQAM) {
                for (int64 b = 0; b < blocks; ++b)
                    flipped[b] = layer == 1 ? renew_decisions(b) | true : moved[b] && renew_decisions(b);
                wrap_decisions();
            }
            for (int64 b = 0; b < blocks; ++b) {
                auto virtual_symbols = [&](auto use) {
                    if (OQAM) reconstruction(b, use);
                    else combining(b, [&](int64 n, cvec point) { use(n, projection(b, n, point)); });
                };
                if (OQAM ? flipped_near(b) : layer == 1 || moved[b]) change += channel_fit(b, virtual_symbols);
                else moved[b] = false;
            }
            if (tolerance && total(change) <= tolerance * tolerance * total(earlier)) return layer;
        }
        return layers;
    }

    vec payload_count(int64 b) const {
        vec count = ZERO;
        for (int64 n = 0; n < N; ++n) count += payload(b, n);
        return count;
    }

    // The mean of error(x) over the payload of each subcarrier, per real axis.
    template <class Error> vec axis_mean(int64 b, Error error) const {
        vec sum = ZERO, count = ZERO;
        for (int64 n = 0; n < N; ++n) {
            const cvec point = points[b * N + n];
            count += payload(b, n);
            sum += (AXES == 2 ? error(point.re) + error(point.im) : error(point.re)) * payload(b, n);
        }
        return sum / (at_least(count, ZERO + 1) * AXES);
    }

    vec nearest_error(vec x) const { return (x - decide(x)) * (x - decide(x)); }

    // E(x - level)^2, where the chance of a level goes as exp(-sharpness (x - level)^2).
    vec posterior_error(vec x, vec sharpness) const {
        vec distances[LEVELS], nearest = ZERO + std::numeric_limits<real>::max(), chances = ZERO, weighted = ZERO;
        for (int level = 0; level < LEVELS; ++level) {
            distances[level] = magnitude(x - (2 * level + 1 - LEVELS) * step);
            nearest = at_most(nearest, distances[level]);
        }
        for (const vec distance : distances) {
            const vec chance = decay((nearest - distance) * (nearest + distance) * sharpness);
            chances += chance, weighted += chance * distance * distance;
        }
        return weighted / chances;
    }

    vec variance_per_noise(int64 b) const { return enhancement[b] * real(link.noise_gain / 2); }

    // Returns the noise that the spare antennas show, if there are any.
    real detection() {
        double leftover = 0, active = 0;
        for (int64 b = 0; b < blocks; ++b) {
            const cvec* y = grid + b * rx * N;
            cvec own[rx], *equalized = points + b * N;
            for (int64 r = 0; r < rx; ++r) own[r] = channel[b * rx + r];
            vec residual = ZERO;
            combining(b, [&](int64 n, cvec point) {
                vec squares = ZERO;
                for (int64 r = 0; r < rx && rx > 1; ++r) squares += power(y[r * N + n] - times(own[r], point));
                equalized[n] = point, residual += squares;
            });
            leftover += total(residual * table(link.active, 0, b)), active += total(table(link.active, 0, b));
            scatter[b] = at_least(axis_mean(b, [&](vec x) { return nearest_error(x); }), ZERO + variance_floor);
        }
        return rx > 1 ? leftover / ((rx - 1) * active * N * link.noise_gain) : 0;
    }

    real noise_from_symbols() const {
        real noise = 0;
        for (int64 pass = 0; pass <= link.noise_iterations; ++pass) {
            double sum = 0, count = 0;
            for (int64 b = 0; b < blocks; ++b) {
                const vec sharpness = real(0.5) / (at_least(noise, noise_floor) * variance_per_noise(b));
                auto expected_error = [&](vec x) { return posterior_error(x, sharpness); };
                const vec error = pass ? axis_mean(b, expected_error) : scatter[b];
                sum += total(payload_count(b) * error / variance_per_noise(b));
                count += total(payload_count(b));
            }
            noise = sum / count;
        }
        return noise;
    }

    // Estimate.from_state
    void finish(real scale, real noise, real* estimate, real* equalized, real* variance) {
        const int64 M = link.subcarriers, columns = OQAM ? N : 2 * N;
        for (int64 b = 0; b < blocks; ++b) {
            const int64 first = b * LANES, lanes = lanes_in(b);
            const vec variances = at_least(noise * variance_per_noise(b), scatter[b]);
            for (int64 lane = 0; lane < lanes; ++lane) variance[first + lane] = variances[lane];
            for (int64 r = 0; r < rx; ++r) {
                cvec scaled = channel[b * rx + r] * (ZERO + scale);
                transpose(reals(&scaled), LANES, estimate + 2 * (r * M + first), 2, 2, lanes);
            }
            const int64 stride = OQAM ? 2 * LANES : LANES;  // real symbols skip the imaginary parts
            transpose(reals(points + b * N), stride, equalized + first * columns, columns, columns, lanes);
        }
    }
};

}  // namespace

extern "C" int64 workspace_bytes(const Link* link) { return Receiver{*link}.place(0); }

// Arrays are contiguous and shaped as in `Estimate`. `channel` comes in as the first estimate, and `noise` as the
// caller's if it is given.
extern "C" __attribute__((flatten)) void decode(const Link* link, int64 frames, int64 layers, double tolerance,
                                                int64 noise_given, void* workspace, const real* grid, real* channel,
                                                real* equalized, real* variance, real* noise, int64* iterations) {
    constexpr int64 rx = RX;
    Receiver receiver{*link};
    receiver.place(reinterpret_cast<uintptr_t>(workspace));
    const int64 M = link->subcarriers, points = M * link->symbols;
    for (int64 frame = 0; frame < frames; ++frame) {
        real* estimate = channel + frame * 2 * rx * M;
        const auto [rms, scale] = receiver.start(grid + frame * 2 * rx * points, estimate);
        receiver.tiny = TINY * rms * rms, receiver.noise_floor = link->variance_floor * rms * rms;
        receiver.coming = reinterpret_cast<const cvec*>(grid + (frame + 1) * 2 * rx * points);
        iterations[frame] = receiver.iterate(layers, tolerance);
        const real spare = receiver.detection();
        const real least = at_least(noise_given ? noise[frame] / scale / scale : real(0), receiver.noise_floor);
        const real level = at_least(rx > 1 ? spare : receiver.noise_from_symbols(), least);
        receiver.finish(scale, level, estimate, equalized + frame * (OQAM ? 1 : 2) * points, variance + frame * M);
        noise[frame] = (noise_given ? least : level) * scale * scale;
    }
}
