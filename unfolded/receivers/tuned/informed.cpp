// The classical informed receiver for one stream, a frame at a time, with neighbouring subcarriers in the lanes of a
// vector (a block). Each function mirrors the step that it is named after; the Python modules are the reference.
//
// Built with -DREAL=float|double, -DOQAM=0|1 (real symbols), -DAXES=1|2 (that carry bits) and -DLEVELS=n (on an axis).

#include "vectors.h"

// As `_Link` in fused.py. Tables have subcarriers last, padded with zeros to `width`.
struct Link {
    int64 subcarriers, fft_size, symbols, width, neighbours, reach_up, reach_later, period, noise_iterations;
    double step, noise_gain, variance_floor;
    const real *known;    // [re | im, symbol, width]
    const real *payload;  // [symbol, width]
    const real *active;   // [width]
    const real *weights;  // [period, neighbour, width]
    const int64 *offsets; // [neighbour, (subcarriers up, symbols later)]
};

namespace {

struct Receiver {
    const Link link;
    const int64 rx, N = link.symbols, blocks = (link.subcarriers + LANES - 1) / LANES;
    const int64 pitch = link.width + 2 * LANES * ((link.reach_up + LANES - 1) / LANES);
    const real step = link.step, variance_floor = link.variance_floor;
    cvec* grid = nullptr;        // [block, rx, symbol]
    cvec* channel = nullptr;     // [block, rx]
    cvec* combiner = nullptr;    // [rx], of the block at hand
    cvec* points = nullptr;      // [block, symbol]: the readout's symbols; until then, the virtual ones of one block
    vec* enhancement = nullptr;  // [block]
    vec* scatter = nullptr;      // [block]
    real* decisions = nullptr;   // OQAM: [symbol, pitch], with a margin for the neighbours on all sides
    int64* jumps = nullptr;      // [neighbour]: from a decision to that neighbour's

    // Lays the arrays out in zeroed memory, and returns the bytes that they take.
    int64 place(uintptr_t memory) {
        uintptr_t next = memory;
        auto take = [&](int64 bytes) { return reinterpret_cast<void*>((next += bytes) - bytes); };
        grid = static_cast<cvec*>(take(blocks * rx * N * sizeof(cvec)));
        channel = static_cast<cvec*>(take(blocks * rx * sizeof(cvec)));
        combiner = static_cast<cvec*>(take(rx * sizeof(cvec)));
        points = static_cast<cvec*>(take(blocks * N * sizeof(cvec)));
        enhancement = static_cast<vec*>(take(blocks * sizeof(vec)));
        scatter = static_cast<vec*>(take(blocks * sizeof(vec)));
        take((link.reach_later * pitch + (pitch - link.width) / 2) * sizeof(real));
        decisions = static_cast<real*>(take(OQAM * (N + link.reach_later) * pitch * sizeof(real)));
        jumps = static_cast<int64*>(take(link.neighbours * sizeof(int64)));
        return next - memory;
    }

    int64 lanes_in(int64 b) const { return b + 1 < blocks ? LANES : link.subcarriers - b * LANES; }
    vec table(const real* rows, int64 row, int64 b) const { return at(rows + row * link.width + b * LANES); }

    // State.start: take a frame and its first channel estimate, and scale both so that the grid has unit power.
    real start(const real* input, const real* estimate) {
        const int64 M = link.subcarriers, rows = blocks * rx;
        for (int64 row = 0; row < rows; ++row) {
            const int64 b = row / rx, first = row % rx * M + b * LANES;
            channel[row] = cvec{};
            if (lanes_in(b) < LANES) for (int64 n = 0; n < N; ++n) grid[row * N + n] = cvec{};
            transpose(input + 2 * first * N, 2 * N, reals(grid + row * N), LANES, lanes_in(b), 2 * N);
            transpose(estimate + 2 * first, 2, reals(channel + row), LANES, lanes_in(b), 2);
        }
        vec peaks = ZERO;
        for (int64 i = 0; i < rows * N; ++i) {
            const cvec y = grid[i];
            peaks = at_least(peaks, at_least(magnitude(y.re), magnitude(y.im)));
        }
        real peak = 0;
        for (int64 lane = 0; lane < LANES; ++lane) peak = at_least(peak, peaks[lane]);
        if (!(peak > std::numeric_limits<real>::min() * 1000)) return 1;
        double energy = 0;
        for (int64 row = 0; row < rows; ++row) {
            vec sum = ZERO;
            for (int64 n = 0; n < N; ++n) sum += power(grid[row * N + n] * (ZERO + 1 / peak));
            energy += total(sum);
        }
        const real scale = peak * __builtin_sqrt(energy / (rx * M * N));
        for (int64 i = 0; i < rows * N; ++i) grid[i] = grid[i] * (ZERO + 1 / scale);
        for (int64 row = 0; row < rows; ++row) channel[row] = channel[row] * (ZERO + 1 / scale);
        return scale;
    }

    // Hands each symbol's index and its combined value to `use`.
    template <class Use> void combining(int64 b, Use use) {
        vec gram = ZERO;
        for (int64 r = 0; r < rx; ++r) gram += power(channel[b * rx + r]);
        enhancement[b] = 1 / (gram + TINY);
        for (int64 r = 0; r < rx; ++r) combiner[r] = channel[b * rx + r] * enhancement[b];
        const cvec* y = grid + b * rx * N;
        for (int64 n = 0; n < N; ++n) {
            cvec combined = times_conjugate(y[n], combiner[0]);
            for (int64 r = 1; r < rx; ++r) combined = combined + times_conjugate(y[r * N + n], combiner[r]);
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

    void projection(int64 b, int64 n, cvec point) {
        const vec payload = table(link.payload, n, b), re = table(link.known, n, b) + decide(point.re) * payload;
        if (OQAM) at(decisions + n * pitch + b * LANES) = re;
        else points[n] = {re, table(link.known, N + n, b) + (AXES == 2 ? decide(point.im) * payload : ZERO)};
    }

    // Frequency is circular. An empty bin has weight zero, so its margin is left as it is.
    void wrap_decisions() {
        const int64 M = link.subcarriers, P = link.fft_size;
        for (int64 u = P - M + 1; u <= link.reach_up; ++u)
            for (real* row = decisions; row < decisions + N * pitch; row += pitch)
                row[-u] = row[P - u], row[M - 1 + u] = row[M - 1 + u - P];
    }

    void reconstruction(int64 b) {
        for (int64 n = 0, phase = 0; n < N; ++n, phase = phase + 1 < link.period ? phase + 1 : 0) {
            const real* own = decisions + n * pitch + b * LANES;
            vec interference = ZERO;
#pragma GCC unroll 8
            for (int64 k = 0; k < link.neighbours; ++k)
                interference += table(link.weights, phase * link.neighbours + k, b) * at(own + jumps[k]);
            points[n] = {at(own), interference};
        }
    }

    // Adds the energy of the change, and of the channel before it, to the last two arguments.
    void channel_fit(int64 b, vec& change, vec& earlier) {
        const cvec* virtuals = points;
        const vec active = table(link.active, 0, b);
        vec gram = ZERO;
        for (int64 n = 0; n < N; ++n) gram += power(virtuals[n]);
        const vec inverse = active / (gram * active + TINY);
        for (int64 row = b * rx; row < (b + 1) * rx; ++row) {
            cvec cross = {};
            for (int64 n = 0; n < N; ++n) cross = cross + times_conjugate(grid[row * N + n], virtuals[n]);
            change += power(cross * inverse - channel[row]);
            earlier += power(channel[row]);
            channel[row] = cross * inverse;
        }
    }

    int64 iterate(int64 layers, double tolerance) {
        for (int64 layer = 1; layer <= layers; ++layer) {
            vec change = ZERO, earlier = ZERO;
            for (int64 b = 0; b < blocks; ++b) {
                combining(b, [&](int64 n, cvec point) { projection(b, n, point); });
                if (!OQAM) channel_fit(b, change, earlier);
            }
            if (OQAM) {
                wrap_decisions();
                for (int64 b = 0; b < blocks; ++b) reconstruction(b), channel_fit(b, change, earlier);
            }
            if (tolerance && total(change) <= tolerance * tolerance * total(earlier)) return layer;
        }
        return layers;
    }

    vec payload_count(int64 b) const {
        vec count = ZERO;
        for (int64 n = 0; n < N; ++n) count += table(link.payload, n, b);
        return count;
    }

    // The mean of error(x) over the payload of each subcarrier, per real axis.
    template <class Error> vec axis_mean(int64 b, Error error) const {
        vec sum = ZERO;
        for (int64 n = 0; n < N; ++n) {
            const cvec point = points[b * N + n];
            sum += (AXES == 2 ? error(point.re) + error(point.im) : error(point.re)) * table(link.payload, n, b);
        }
        return sum / (at_least(payload_count(b), ZERO + 1) * AXES);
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

    void detection() {
        for (int64 b = 0; b < blocks; ++b) {
            combining(b, [&](int64 n, cvec point) { points[b * N + n] = point; });
            scatter[b] = at_least(axis_mean(b, [&](vec x) { return nearest_error(x); }), ZERO + variance_floor);
        }
    }

    real noise_from_spare_antennas() const {
        double leftover = 0, active = 0;
        for (int64 b = 0; b < blocks; ++b) {
            vec sum = ZERO;
            for (int64 row = b * rx; row < (b + 1) * rx; ++row)
                for (int64 n = 0; n < N; ++n) sum += power(grid[row * N + n] - times(channel[row], points[b * N + n]));
            leftover += total(sum * table(link.active, 0, b));
            active += total(table(link.active, 0, b));
        }
        return leftover / ((rx - 1) * active * N * link.noise_gain);
    }

    real noise_from_symbols() const {
        real noise = 0;
        for (int64 pass = 0; pass <= link.noise_iterations; ++pass) {
            double sum = 0, count = 0;
            for (int64 b = 0; b < blocks; ++b) {
                const vec sharpness = real(0.5) / (at_least(noise, variance_floor) * variance_per_noise(b));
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

extern "C" int64 workspace_bytes(const Link* link, int64 rx) { return Receiver{*link, rx}.place(0); }

// Arrays are contiguous and shaped as in `Estimate`. `channel` comes in as the first estimate, and `noise` as the
// caller's if it is given.
extern "C" void decode(const Link* link, int64 frames, int64 rx, int64 layers, double tolerance, int64 noise_given,
                       void* workspace, const real* grid, real* channel, real* equalized, real* variance, real* noise,
                       int64* iterations) {
    Receiver receiver{*link, rx};
    receiver.place(reinterpret_cast<uintptr_t>(workspace));
    for (int64 k = 0; k < link->neighbours; ++k)
        receiver.jumps[k] = link->offsets[2 * k] + link->offsets[2 * k + 1] * receiver.pitch;
    const int64 M = link->subcarriers, points = M * link->symbols;
    for (int64 frame = 0; frame < frames; ++frame) {
        real* estimate = channel + frame * 2 * rx * M;
        const real scale = receiver.start(grid + frame * 2 * rx * points, estimate);
        iterations[frame] = receiver.iterate(layers, tolerance);
        receiver.detection();
        const real least = at_least(noise_given ? noise[frame] / scale / scale : real(0), receiver.variance_floor);
        const real level = at_least(rx > 1 ? receiver.noise_from_spare_antennas() : receiver.noise_from_symbols(), least);
        receiver.finish(scale, level, estimate, equalized + frame * (OQAM ? 1 : 2) * points, variance + frame * M);
        noise[frame] = (noise_given ? least : level) * scale * scale;
    }
}
