// One trained stage, on a band of rows. A run of cells goes through the whole stage in the L1
// cache, as a chain of small matrix products. Meanwhile the next run is fetched from memory.
// Vectors may reach past the ends of a row. Python leaves room there, and those lanes are unused.
#pragma once
#include "matrix.h"

#include "../trained.h"

struct StageJob {
  Cells grid;
  const float *cells, *noisy, *state, *inverse_noise;
  float *next_cells, *next_state;
  int& failed;
};

template <class S> class StageBand {
 public:
  StageBand(const Stage<S>& w, const Adaptation<S>& adapted, const StageJob& job)
      : w_(w),
        adapted_(adapted),
        job_(job),
        grid_(job.grid),
        left_(maximum(grid_.begin[2] - 1, Index(0))),
        right_(minimum(grid_.end[2] + 1, grid_.columns)),
        pitch_((grid_.pitch + kRunCells + kLine) / kLine * kLine | kLine),
        memory_(
            kLine + (1 + 9 * kPlanes + (grid_.states_in == kCoarseStates) * 2 * kStates) * pitch_,
            job.failed) {}

  void run(Index z, Index top, Index bottom) {
    z_ = z, top_ = top, bottom_ = bottom, enlarged_[0] = enlarged_[1] = -1;
    for (Index y = maximum(top - 1, Index(0)); y <= bottom; ++y) {
      if (y < grid_.rows) spread_fluxes(y);
      if (y > top) update(y - 1);
    }
  }

 private:
  static constexpr int kPlanes = S::kPlanes, kFilters = S::kFilters, kL = kLanes<float>;
  static constexpr Index kLine = 16;  // floats in a cache line

  struct StateRow {
    const float* first;
    Index pitch;
  };

  // Scratch rows: zeros; three rows of the outflows, by dx; two of enlarged coarse states.
  float* line(Index n) const { return memory_.data() + kLine + n * pitch_; }
  float* outflow(Index y, int dx, int p) const {
    return line(1 + ((y + 3) % 3 * 3 + dx) * kPlanes + p);
  }

  StateRow states(Index y) {
    if (y < 0 || y >= grid_.rows || grid_.states_in == kNoStates) return {line(0), 0};
    if (grid_.states_in == kSameStates)
      return {job_.state + grid_.row(z_, y, kStates), grid_.pitch};
    float* const rows = line(1 + 9 * kPlanes + y / 2 % 2 * kStates);
    for (int s = 0; enlarged_[y / 2 % 2] != y / 2 && s < kStates; ++s) {
      const float* const from =
          job_.state + grid_.coarse_row(z_, y, kStates) + s * grid_.coarse_pitch;
      float* __restrict const to = rows + s * pitch_;
      for (Index x = maximum(left_ - 1, Index(0)) / 2, end = right_ / 2 + 1; x < end; ++x) {
        to[2 * x] = to[2 * x + 1] = from[x];
      }
    }
    enlarged_[y / 2 % 2] = y / 2;
    return {rows, pitch_};
  }

  // The filters' taps and the states' neighbourhoods, for the run at x.
  template <bool AtBorder>
  GD_FN void gather(Index x, const float* const (&cells)[3][S::kSlices], const StateRow (&state)[3],
                    Run* taps, Run* nearby) const {
    Vector<int> lanes;
    for (int lane = 0; lane < kL; ++lane) lanes[lane] = x + lane;
    const auto beside = [&](const float* row, int v, int dx,
                            bool repeat) __attribute__((always_inline)) {
      const float* const at = row + x + v * kL;
      if (!AtBorder || dx == 0) return load(at + dx);
      const Vector<int> beyond = lanes + v * kL == (dx < 0 ? 0 : int(grid_.columns - 1));
      return beyond ? (repeat ? load(at) : Floats{}) : load(at + dx);
    };
    const Index pitch = grid_.pitch;
    GD_ROLLED
    for (int row = 0; row < 3 * S::kSlices; ++row) {
      const int dy = row / S::kSlices, slice = row % S::kSlices;
      const float* from = cells[dy][slice];
      Run* const to = taps + 3 * dy * S::kInputs + slice * kPlanes;
      GD_ROLLED
      for (int p = 0; p < kPlanes; ++p, from += pitch) {
        GD_UNROLL
        for (int k = 0; k < 3 * kRun; ++k) {
          to[k / kRun * S::kInputs + p][k % kRun] = beside(from, k % kRun, k / kRun - 1, true);
        }
      }
    }
    StateRow rows[] = {state[0], state[1], state[2]};
    GD_ROLLED
    for (int s = 0; s < kStates; ++s) {
      Run sum{};
      GD_UNROLL
      for (int k = 0; k < 9 * kRun; ++k) {
        const int t = k / kRun, v = k % kRun;
        sum[v] += w_.spread[t][s] * beside(rows[t / 3].first, v, t % 3 - 1, false);
      }
      GD_UNROLL
      for (int v = 0; v < kRun; ++v) nearby[s][v] = sum[v];
      GD_UNROLL
      for (StateRow& row : rows) row.first += row.pitch;
    }
  }

  // Asks for the run after the one at `at`, in `count` planes.
  static GD_FN void prefetch(const float* at, Index pitch, int count) {
    GD_UNROLL
    for (int n = 0; n < count; ++n) {
      GD_UNROLL
      for (int k = 0; k < kRunCells; k += kLine)
        __builtin_prefetch(at + n * pitch + 2 * kRunCells - k, 0, 2);
    }
  }

  void spread_fluxes(Index y) {
    const Index pitch = grid_.pitch, scratch = pitch_;
    const float* cells[3][S::kSlices];
    for (int n = 0; n < 3 * S::kSlices; ++n) {
      const Index slice = grid_.slice(z_, n % S::kSlices, S::kSlices);
      cells[n / S::kSlices][n % S::kSlices] =
          job_.cells + grid_.row(slice, clamp(y + n / S::kSlices - 1, grid_.rows), kPlanes);
    }
    const StateRow state[] = {states(y - 1), states(y), states(y + 1)};
    const bool keeps = grid_.states_out && y >= top_ && y < bottom_;
    float* const kept = keeps ? job_.next_state + grid_.row(z_, y, kStates) : nullptr;
    const float* const inverse_noise = job_.inverse_noise + grid_.row(z_, y, 1);
    const float* const noisy = job_.noisy + grid_.row(z_, clamp(y - 1, grid_.rows), kPlanes);
    const float* const next_cells = job_.next_cells + (noisy - job_.noisy);
    float* const outflows[] = {outflow(y - 1, 0, 0), outflow(y, 0, 0), outflow(y + 1, 0, 0)};
    if (y == 0) memset(outflows[1], 0, 3 * kPlanes * scratch * sizeof(float));

    for (Index x = left_; x < right_; x += kRunCells) {
      // The sizes of the responses take the place of the taps' copy, once that is used.
      Run taps[S::kTaps > kFilters ? S::kTaps : kFilters], response[kFilters], nearby[kStates],
          h[kStates];
      if (x == 0 || x + kRunCells >= grid_.columns) {
        gather<true>(x, cells, state, taps, nearby);
      } else {
        gather<false>(x, cells, state, taps, nearby);
      }
      const auto zero = [](int, int) { return Floats{}; };
      multiply(
          analysis_, taps, zero, [&](int o, int v, Floats z) { response[o][v] = z; },
          [&](int o, int count) {
            if (o < kStates)
              prefetch(state[2].first + o * state[2].pitch + x, state[2].pitch, count);
          });
      for (int f = 0; f < kFilters; ++f) {
        GD_UNROLL
        for (int v = 0; v < kRun; ++v) taps[f][v] = magnitude(response[f][v]);
      }
      multiply(
          to_state_, taps, zero,
          [&](int o, int v, Floats size) {
            h[o][v] = size * load(inverse_noise + x + v * kL) + adapted_.state_bias[o];
          },
          [&](int o, int count) {
            if (keeps) prefetch(kept + o * pitch + x, pitch, count);
          });
      multiply(
          mixing_, nearby, [&](int o, int v) { return h[o][v]; },
          [&](int o, int v, Floats sum) { h[o][v] = maximum(sum, Floats{}); },
          [&](int o, int count) {
            for (int n = o; n < minimum(o + count, int(S::kInputs)); ++n) {
              prefetch(cells[2][n / kPlanes] + n % kPlanes * pitch + x, pitch, 1);
            }
          });
      for (int v = 0; keeps && v < kRun && x + v * kL < right_; ++v) {
        for (int s = 0; s < kStates; ++s) store(kept + s * pitch + x + v * kL, h[s][v]);
      }
      multiply(
          to_edge_, h, [&](int o, int) { return splat(adapted_.edge_bias[o]); },
          [&](int o, int v, Floats edge) { response[o][v] = trained_flux(response[o][v], edge); },
          [&](int o, int count) {
            if (o >= kPlanes) return prefetch(inverse_noise + x, 0, 1);
            prefetch(noisy + o * pitch + x, pitch, count);
            prefetch(next_cells + o * pitch + x, pitch, count);
          });
      // The row below gets its first share here, so it needs no clearing.
      for (int dy = 0; dy < 3; ++dy) {
        float* const rows = outflows[dy] + x;
        multiply(
            synthesis_[dy], response, zero,
            [&](int o, int v, Floats share) {
              float* const at = rows + o * scratch + v * kL;
              store(at, dy == 2 ? share : load(at) + share);
            },
            [&](int o, int count) { prefetch(rows + o * scratch, scratch, count); });
      }
    }
  }

  void update(Index y) {
    for (int p = 0; p < kPlanes; ++p) {
      float *const to_left = outflow(y, 0, p), *const here = outflow(y, 1, p),
                   *const to_right = outflow(y, 2, p);
      to_left[grid_.columns] = 0;  // No flux comes from beyond the last column.
      const Index at = grid_.row(z_, y, kPlanes) + p * grid_.pitch;
      const float *const u = job_.cells + at, *const noisy = job_.noisy + at,
                         fidelity = w_.fidelity[p];
      const bool last = grid_.last;
      for (Index x = grid_.begin[2], end = grid_.end[2]; x < end; x += kL) {
        const Floats sum = load(to_left + x + 1) + load(here + x) + load(to_right + x - 1);
        store(job_.next_cells + at + x, stepped(load(u + x), load(noisy + x), sum, fidelity, last));
      }
    }
  }

  // The part of the synthesis for one dy. Its outputs are ordered (dx, plane).
  Panels<kFilters, 3 * kPlanes> synthesis(int dy) const {
    return Panels<kFilters, 3 * kPlanes>([&](int i, int o) {
      return w_.synthesis[i][o % 4][(3 * dy + o / kPlanes) * S::kChannels + o % kPlanes / 4];
    });
  }

  const Stage<S>& w_;
  const Adaptation<S>& adapted_;
  const Panels<S::kTaps, kFilters> analysis_{[&](int i, int o) { return w_.analysis[i][o]; }};
  const Panels<kFilters, kStates> to_state_{
      [&](int i, int o) { return adapted_.gain[i] * w_.to_state[i][o]; }};
  const Panels<kStates, kStates> mixing_{[&](int i, int o) { return w_.mixing[i][o]; }};
  const Panels<kStates, kFilters> to_edge_{[&](int i, int o) { return w_.to_edge[i][o]; }};
  const Panels<kFilters, 3 * kPlanes> synthesis_[3] = {synthesis(0), synthesis(1), synthesis(2)};
  const StageJob job_;
  const Cells grid_;
  const Index left_, right_;  // the columns whose fluxes are needed
  const Index pitch_;         // of the scratch rows
  Scratch<float> memory_;
  Index z_, top_, bottom_, enlarged_[2];
};

// `rows` counts through the rows to compute, slice after slice.
template <int N>
void run_stage(Span rows, const void* weights, const void* adapted, const StageJob& job) {
  using S = ShapeNumber<N>;
  StageBand<S> band(*(const Stage<S>*)weights, *(const Adaptation<S>*)adapted, job);
  if (job.failed) return;
  const Index first = job.grid.begin[0], top = job.grid.begin[1];
  for_each_row(rows, job.grid.end[1] - top, [&](Index slice, Span part) {
    band.run(first + slice, top + part.begin, top + part.end);
  });
}

GD_KERNEL int stage(Span rows, Index shape, Cells grid, const void* weights, const void* adapted,
                    const float* cells, const float* noisy, const float* state,
                    const float* inverse_noise, float* next_cells, float* next_state) {
  int failed = 0;
  const StageJob job{grid, cells, noisy, state, inverse_noise, next_cells, next_state, failed};
  const auto run = shape == 0 ? run_stage<0> : shape == 1 ? run_stage<1> : run_stage<2>;
  [[maybe_unused]] const FlushDenormals flush;
  run(rows, weights, adapted, job);
  return failed;
}
