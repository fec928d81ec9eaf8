// One trained stage, on a band of rows. A run of cells goes through the whole stage in the L1
// cache, as a chain of small matrix products.
#pragma once
#include "simd.h"

#include "../trained.h"

// Four outputs of three vectors fill twelve registers, and leave four to feed them.
constexpr int kRun = 3, kOutputs = 4, kRunCells = kRun * kLanes<float>;
using Run = Floats[kRun];

// A matrix in the order that `multiply` reads it, so that it streams through the cache.
template <int In, int Out> struct Panels {
  explicit Panels(const float (&matrix)[In][Out]) {
    for (int i = 0; i < In; ++i) {
      for (int o = 0; o < Out; ++o) at[o / kOutputs][i][o % kOutputs] = matrix[i][o];
    }
  }
  float at[Out / kOutputs][In][kOutputs];
};

// For each output o and vector v: finish(o, v, start(o, v) + sum over i of weights[i][o] in[i][v]).
template <int In, int Out, class Start, class Finish>
GD_FN void multiply(const Panels<In, Out>& weights, const Run* in, Start start, Finish finish) {
  for (int o = 0; o < Out; o += kOutputs) {
    Floats sum[kOutputs * kRun];
    GD_UNROLL
    for (int k = 0; k < kOutputs * kRun; ++k) sum[k] = start(o + k / kRun, k % kRun);
#pragma GCC unroll 4
    for (int i = 0; i < In; ++i) {
      GD_UNROLL
      for (int k = 0; k < kOutputs * kRun; ++k)
        sum[k] += weights.at[o / kOutputs][i][k / kRun] * in[i][k % kRun];
    }
    GD_UNROLL
    for (int k = 0; k < kOutputs * kRun; ++k) finish(o + k / kRun, k % kRun, sum[k]);
  }
}

struct StageJob {
  const float *cells, *noisy, *state, *calm;
  Index rows, columns;
  float *next_cells, *next_state;
};

template <int Channels> class StageBand {
 public:
  StageBand(const Stage<Channels>& weights, const StageJob& job, Span band)
      : w_(weights),
        job_(job),
        band_(band),
        area_(job.rows * job.columns),
        pitch_((round_up(job.columns, kRunCells) + 2 * kLine) / kLine * kLine | kLine),
        memory_(kLine + (3 * (4 * kPlanes + kStates) + kStates + 1) * pitch_) {}

  void run() {
    const Index first = maximum(band_.begin - 1, Index(0));
    fetch(first - 1);
    fetch(first);
    for (Index y = first; y <= band_.end; ++y) {
      if (y < job_.rows) {
        fetch(y + 1);
        spread_fluxes(y);
      }
      if (y > band_.begin) update(y - 1);
      for (int p = 0; p < kPlanes; ++p) memset(share(y - 1, p, 0), 0, 3 * pitch_ * sizeof(float));
    }
  }

 private:
  static constexpr int kPlanes = Stage<Channels>::kPlanes, kTaps = Stage<Channels>::kTaps;
  static constexpr int kFilters = Stage<Channels>::kFilters, kL = kLanes<float>;
  // Rows are an odd number of cache lines apart, so that they fall in different cache sets.
  static constexpr Index kLine = 16;

  // Three rows each of the padded inputs, and of the changes that fluxes ask for, by dx.
  float* line(Index n) const { return memory_.data() + kLine + n * pitch_; }
  float* calm() const { return line(0); }
  float* fresh(int s) const { return line(1 + s); }
  float* slot(Index y, int n) const {
    return line(1 + kStates + (y + 3) % 3 * (4 * kPlanes + kStates) + n);
  }
  float* state(Index y, int s) const { return slot(y, s); }
  float* cells(Index y, int p) const { return slot(y, kStates + p); }
  float* share(Index y, int p, int dx) const { return slot(y, kStates + kPlanes + 3 * p + dx); }

  void fetch(Index y) {
    const Index n = job_.columns, row = clamp(y, job_.rows);
    for (int p = 0; p < kPlanes; ++p) {
      float* const to = cells(y, p);
      memcpy(to, job_.cells + p * area_ + row * n, n * sizeof(float));
      to[-1] = to[0];
      to[n] = to[n - 1];
    }
    for (int s = 0; s < kStates; ++s) {
      if (row == y) {
        memcpy(state(y, s), job_.state + s * area_ + y * n, n * sizeof(float));
      } else {
        memset(state(y, s), 0, n * sizeof(float));
      }
    }
  }

  void spread_fluxes(Index y) {
    const Index n = job_.columns, pitch = pitch_;
    memcpy(calm(), job_.calm + y * n, n * sizeof(float));
    for (int s = 0; s < kStates; ++s) spread_state(y, s);
    const float* const inputs[] = {cells(y - 1, 0), cells(y, 0), cells(y + 1, 0)};
    float* const shares[] = {share(y - 1, 0, 0), share(y, 0, 0), share(y + 1, 0, 0)};
    Index tap_input[kTaps], tap_share[kTaps];
    for (int t = 0; t < kTaps; ++t) {
      tap_input[t] = inputs[t % 9 / 3] + t / 9 * pitch + t % 3 - 1 - line(0);
      tap_share[t] = shares[t % 9 / 3] + (t / 9 * 3 + t % 3) * pitch - line(0);
    }
    for (Index x = 0; x < n; x += kRunCells) {
      float *const base = line(0) + x, *const states = fresh(0) + x;
      Run taps[kTaps], response[kFilters], size[kFilters], near[kStates], h[kStates];
      for (int t = 0; t < kTaps; ++t) {
        for (int v = 0; v < kRun; ++v) taps[t][v] = load(base + tap_input[t] + v * kL);
      }
      for (int s = 0; s < kStates; ++s) {
        for (int v = 0; v < kRun; ++v) near[s][v] = load(states + s * pitch + v * kL);
      }
      const auto zero = [](int, int) { return Floats{}; };
      multiply(analysis_, taps, zero, [&](int o, int v, Floats z) {
        response[o][v] = z;
        size[o][v] = magnitude(z);
      });
      multiply(sense_, size, zero, [&](int o, int v, Floats sensed) {
        h[o][v] = sensed * load(base + v * kL) + w_.state_bias[o];
      });
      multiply(
          recall_, near, [&](int o, int v) { return h[o][v]; },
          [&](int o, int v, Floats sum) {
            store(states + o * pitch + v * kL, h[o][v] = maximum(sum, Floats{}));
          });
      multiply(
          gate_, h, [&](int o, int) { return splat(w_.gate_bias[o]); },
          [&](int o, int v, Floats edge) { response[o][v] = trained_flux(response[o][v], edge); });
      multiply(synthesis_, response, zero, [&](int o, int v, Floats change) {
        float* const at = base + tap_share[o] + v * kL;
        store(at, load(at) + change);
      });
    }
    for (int s = 0; y >= band_.begin && y < band_.end && s < kStates; ++s) {
      memcpy(job_.next_state + s * area_ + y * n, fresh(s), n * sizeof(float));
    }
  }

  void spread_state(Index y, int s) {
    const float* const rows[] = {state(y - 1, s), state(y, s), state(y + 1, s)};
    float weights[9], *const out = fresh(s);
    for (int t = 0; t < 9; ++t) weights[t] = w_.spread[t][s];
    for (Index x = 0, n = round_up(job_.columns, kRunCells); x < n; x += kL) {
      Floats sum{};
      GD_UNROLL
      for (int t = 0; t < 9; ++t) sum += weights[t] * load(rows[t / 3] + x + t % 3 - 1);
      store(out + x, sum);
    }
  }

  void update(Index y) {
    const Index n = job_.columns;
    for (int p = 0; p < kPlanes; ++p) {
      float *const left = share(y, p, 0), *const here = share(y, p, 1),
                   *const right = share(y, p, 2);
      left[n] = 0;  // No flux comes from beyond the last column.
      const Index at = p * area_ + y * n;
      const float *const u = job_.cells + at, *const noisy = job_.noisy + at, rate = w_.fidelity[p];
      float* __restrict const out = job_.next_cells + at;
      for (Index x = 0; x < n; ++x) {
        out[x] = u[x] - (left[x + 1] + here[x] + right[x - 1]) - rate * (u[x] - noisy[x]);
      }
    }
  }

  const Stage<Channels>& w_;
  const Panels<kTaps, kFilters> analysis_{w_.analysis};
  const Panels<kFilters, kStates> sense_{w_.sense};
  const Panels<kStates, kStates> recall_{w_.recall};
  const Panels<kStates, kFilters> gate_{w_.gate};
  const Panels<kFilters, kTaps> synthesis_{w_.synthesis};
  const StageJob job_;
  const Span band_;
  const Index area_, pitch_;
  Scratch<float> memory_;
};

GD_KERNEL int stage(Span band, Index channels, const void* weights, const float* cells,
                    const float* noisy, const float* state, const float* calm, Index rows,
                    Index columns, float* next_cells, float* next_state) {
  const StageJob job{cells, noisy, state, calm, rows, columns, next_cells, next_state};
  [[maybe_unused]] const FlushDenormals flush;
  return guarded([&] {
    if (channels == 1) return StageBand<1>(*(const Stage<1>*)weights, job, band).run();
    StageBand<3>(*(const Stage<3>*)weights, job, band).run();
  });
}
