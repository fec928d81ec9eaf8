// One trained stage, on a band of rows. A run of cells goes through the whole stage in the L1
// cache, as a chain of small matrix products. Meanwhile the next run is fetched from memory.
// Vectors may reach past the ends of a row. Python leaves room there, and those lanes are unused.
//
// Rows go in pairs, so that the filters take four products in place of six (Winograd's F(2, 3)
// along y). A pair starts on an even row of the whole image, so all tiles round alike.
#pragma once
#include "matrix.h"

#include "../trained.h"

struct StageJob {
  Cells grid;
  const float *cells, *noisy, *state, *inverse_noise;
  float *next_cells, *next_state;
  int& failed;
};

// The weight in product n, from those that `weight` gives for the three rows of a filter.
template <class Weight> GD_FN float paired(int n, Weight weight) {
  if (n == 0 || n == 3) return weight(n ? 2 : 0);
  return (weight(0) + weight(2) + (n == 1 ? weight(1) : -weight(1))) / 2;
}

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
            kLine + (1 + 4 * kShares + (grid_.states_in == kCoarseStates) * 3 * kStates) * pitch_,
            job.failed) {}

  void run(Index z, Index top, Index bottom) {
    z_ = z, top_ = top, bottom_ = bottom, enlarged_[0] = enlarged_[1] = enlarged_[2] = -1;
    const Index first = maximum(top - 1, Index(0));
    for (Index y = first - (first + grid_.first_row) % 2; y <= bottom; y += 2) {
      if (y < grid_.rows) spread_fluxes(y);
      for (Index done = maximum(y - 1, top); done < minimum(y + 1, bottom); ++done) update(done);
    }
  }

 private:
  static constexpr int kPlanes = S::kPlanes, kFilters = S::kFilters, kL = kLanes<float>;
  static constexpr int kRowTaps = 3 * S::kInputs, kShares = 3 * kPlanes;  // for one dy
  static constexpr Index kLine = 16;                                      // floats in a cache line

  struct StateRow {
    const float* first;
    Index pitch;
  };

  // A pair of rows, between the row above it and the row below.
  struct Rows {
    const float* cells[4][S::kSlices];
    StateRow state[4];
  };

  // Scratch rows: zeros; four rows of the outflows, by dx; three of enlarged coarse states.
  float* line(Index n) const { return memory_.data() + kLine + n * pitch_; }
  float* outflow(Index y, int dx, int p) const {
    return line(1 + (y + 4) % 4 * kShares + dx * kPlanes + p);
  }

  StateRow states(Index y) {
    if (y < 0 || y >= grid_.rows || grid_.states_in == kNoStates) return {line(0), 0};
    if (grid_.states_in == kSameStates)
      return {job_.state + grid_.row(z_, y, kStates), grid_.pitch};
    float* const rows = line(1 + 4 * kShares + y / 2 % 3 * kStates);
    for (int s = 0; enlarged_[y / 2 % 3] != y / 2 && s < kStates; ++s) {
      const float* const from =
          job_.state + grid_.coarse_row(z_, y, kStates) + s * grid_.coarse_pitch;
      float* __restrict const to = rows + s * pitch_;
      for (Index x = maximum(left_ - 1, Index(0)) / 2, end = right_ / 2 + 1; x < end; ++x) {
        to[2 * x] = to[2 * x + 1] = from[x];
      }
    }
    enlarged_[y / 2 % 3] = y / 2;
    return {rows, pitch_};
  }

  // The inputs of the four products, and each row's neighbourhoods of states, for the run at x.
  template <bool AtBorder>
  GD_FN void gather(Index x, const Rows& rows, Run* taps, Run (&nearby)[2][kStates]) const {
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
    for (int input = 0; input < S::kInputs; ++input) {
      const float* from[4];
      GD_UNROLL
      for (int n = 0; n < 4; ++n)
        from[n] = rows.cells[n][input / kPlanes] + input % kPlanes * pitch;
      GD_UNROLL
      for (int k = 0; k < 3 * kRun; ++k) {
        const int dx = k / kRun, v = k % kRun;
        Floats d[4];
        GD_UNROLL
        for (int n = 0; n < 4; ++n) d[n] = beside(from[n], v, dx - 1, true);
        Run* const to = taps + dx * S::kInputs + input;
        to[0][v] = d[0] - d[2], to[kRowTaps][v] = d[1] + d[2];
        to[2 * kRowTaps][v] = d[2] - d[1], to[3 * kRowTaps][v] = d[3] - d[1];
      }
    }
    StateRow state[] = {rows.state[0], rows.state[1], rows.state[2], rows.state[3]};
    GD_ROLLED
    for (int s = 0; s < kStates; ++s) {
      Run upper{}, lower{};
      GD_UNROLL
      for (int k = 0; k < 12 * kRun; ++k) {
        const int dx = k / (4 * kRun), n = k / kRun % 4, v = k % kRun;
        const Floats value = rounded(beside(state[n].first, v, dx - 1, false));
        if (n < 3) upper[v] += w_.spread[3 * n + dx][s] * value;
        if (n > 0) lower[v] += w_.spread[3 * n - 3 + dx][s] * value;
      }
      GD_UNROLL
      for (int v = 0; v < kRun; ++v) nearby[0][s][v] = upper[v], nearby[1][s][v] = lower[v];
      GD_UNROLL
      for (StateRow& row : state) row.first += row.pitch;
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

  static GD_FN Floats zero(int, int) { return Floats{}; }

  // The filters' responses in both rows.
  GD_FN void analyse(Index x, const Rows& rows, const Run* taps,
                     Run (&response)[2][kFilters]) const {
    const auto fetch = [&](int n) {
      return [x, state = rows.state[n]](int o, int count) {
        if (o < kStates) prefetch(state.first + o * state.pitch + x, state.pitch, count);
      };
    };
    multiply(
        analysis_[1], taps + kRowTaps, zero,
        [&](int o, int v, Floats sum) { response[0][o][v] = sum; }, fetch(0));
    multiply(
        analysis_[2], taps + 2 * kRowTaps, zero,
        [&](int o, int v, Floats sum) {
          response[1][o][v] = response[0][o][v] - sum;
          response[0][o][v] += sum;
        },
        fetch(1));
    GD_ROLLED
    for (int r = 0; r < 2; ++r) {
      multiply(
          analysis_[3 * r], taps + 3 * r * kRowTaps,
          [&](int o, int v) { return response[r][o][v]; },
          [&](int o, int v, Floats sum) { response[r][o][v] = sum; }, fetch(2 + r));
    }
  }

  // Turns the responses of row y into fluxes, and keeps its states. `below` is the next row.
  GD_FN void conduct(Index y, Index x, const float* const* below, const Run* nearby, Run* sizes,
                     Run* response) const {
    const Index pitch = grid_.pitch, above = grid_.row(z_, maximum(y - 1, Index(0)), kPlanes) + x;
    const bool keeps = grid_.states_out && y >= top_ && y < bottom_;
    float* const kept = keeps ? job_.next_state + grid_.row(z_, y, kStates) + x : nullptr;
    const float* const inverse_noise = job_.inverse_noise + grid_.row(z_, y, 1) + x;
    Run h[kStates];
    for (int f = 0; f < kFilters; ++f) {
      GD_UNROLL
      for (int v = 0; v < kRun; ++v) sizes[f][v] = magnitude(response[f][v]);
    }
    multiply(
        to_state_, sizes, zero,
        [&](int o, int v, Floats size) {
          h[o][v] = size * load(inverse_noise + v * kL) + adapted_.state_bias[o];
        },
        [&](int o, int count) {
          if (keeps) prefetch(kept + o * pitch, pitch, count);
        });
    multiply(
        mixing_, nearby, [&](int o, int v) { return h[o][v]; },
        [&](int o, int v, Floats sum) { h[o][v] = maximum(sum, Floats{}); },
        [&](int o, int count) {
          for (int n = o; n < minimum(o + count, int(S::kInputs)); ++n) {
            prefetch(below[n / kPlanes] + n % kPlanes * pitch + x, pitch, 1);
          }
        });
    for (int v = 0; keeps && v < kRun && x + v * kL < right_; ++v) {
      for (int s = 0; s < kStates; ++s) store(kept + s * pitch + v * kL, h[s][v]);
    }
    multiply(
        to_edge_, h, [&](int o, int) { return splat(adapted_.edge_bias[o]); },
        [&](int o, int v, Floats edge) { response[o][v] = trained_flux(response[o][v], edge); },
        [&](int o, int count) {
          if (o >= kPlanes) return prefetch(inverse_noise, 0, 1);
          prefetch(job_.noisy + above + o * pitch, pitch, count);
          prefetch(job_.next_cells + above + o * pitch, pitch, count);
        });
  }

  // Adds the fluxes of rows y and y + 1 to the outflows of four rows. The lower two of those get
  // their first share here, so they need no clearing.
  GD_FN void synthesise(Index y, Index x, const Run (&flux)[2][kFilters], Run* mixed) const {
    for (int f = 0; f < kFilters; ++f) {
      GD_UNROLL
      for (int v = 0; v < kRun; ++v) {
        mixed[f][v] = flux[0][f][v] + flux[1][f][v];
        mixed[kFilters + f][v] = flux[0][f][v] - flux[1][f][v];
      }
    }
    const Run* const inputs[] = {flux[0], mixed, mixed + kFilters, flux[1]};
    const Index scratch = pitch_;
    Run m[4][kShares];
    float* rows[4];
    GD_ROLLED
    for (int n = 0; n < 4; ++n) {
      rows[n] = outflow(y - 1 + n, 0, 0) + x;
      multiply(
          synthesis_[n], inputs[n], zero, [&](int o, int v, Floats sum) { m[n][o][v] = sum; },
          [&](int o, int count) { prefetch(rows[n] + o * scratch, scratch, count); });
    }
    for (int o = 0; o < kShares; ++o) {
      GD_UNROLL
      for (int v = 0; v < kRun; ++v) {
        const Index at = o * scratch + v * kL;
        const Floats a = m[0][o][v], b = m[1][o][v], c = m[2][o][v], d = m[3][o][v];
        store(rows[0] + at, load(rows[0] + at) + a);
        store(rows[1] + at, load(rows[1] + at) + (b - c - d));
        store(rows[2] + at, b + c - a);
        store(rows[3] + at, d);
      }
    }
  }

  // For rows y and y + 1.
  void spread_fluxes(Index y) {
    Rows rows;
    for (int n = 0; n < 4; ++n) {
      rows.state[n] = states(y - 1 + n);
      for (int k = 0; k < S::kSlices; ++k) {
        const Index slice = grid_.slice(z_, k, S::kSlices);
        rows.cells[n][k] = job_.cells + grid_.row(slice, clamp(y - 1 + n, grid_.rows), kPlanes);
      }
    }
    if (y == 0) memset(outflow(0, 0, 0), 0, kShares * pitch_ * sizeof(float));

    for (Index x = left_; x < right_; x += kRunCells) {
      // Once the taps are used, their place serves as scratch.
      Run taps[4 * kRowTaps > 2 * kFilters ? 4 * kRowTaps : 2 * kFilters];
      Run response[2][kFilters], nearby[2][kStates];
      if (x == 0 || x + kRunCells >= grid_.columns) {
        gather<true>(x, rows, taps, nearby);
      } else {
        gather<false>(x, rows, taps, nearby);
      }
      analyse(x, rows, taps, response);
      GD_ROLLED
      for (int r = 0; r < 2; ++r) {
        if (y + r < maximum(top_ - 1, Index(0)) || y + r > minimum(bottom_, grid_.rows - 1)) {
          memset(response[r], 0, sizeof response[r]);
        } else {
          conduct(y + r, x, rows.cells[2 + r], nearby[r], taps, response[r]);
        }
      }
      synthesise(y, x, response, taps);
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

  // The inputs of an analysis are ordered (dx, slice, plane).
  Panels<kRowTaps, kFilters> analysis(int n) const {
    return Panels<kRowTaps, kFilters>([&](int i, int o) {
      return paired(n, [&](int dy) { return w_.analysis[dy * kRowTaps + i][o]; });
    });
  }

  // The outputs of a synthesis are ordered (dx, plane).
  Panels<kFilters, kShares> synthesis(int n) const {
    return Panels<kFilters, kShares>([&](int i, int o) {
      return paired(n, [&](int dy) {
        return w_.synthesis[i][o % 4][(3 * dy + o / kPlanes) * S::kChannels + o % kPlanes / 4];
      });
    });
  }

  const Stage<S>& w_;
  const Adaptation<S>& adapted_;
  const Panels<kRowTaps, kFilters> analysis_[4] = {analysis(0), analysis(1), analysis(2),
                                                   analysis(3)};
  const Panels<kFilters, kStates> to_state_{
      [&](int i, int o) { return adapted_.gain[i] * w_.to_state[i][o]; }};
  const Panels<kStates, kStates> mixing_{[&](int i, int o) { return w_.mixing[i][o]; }};
  const Panels<kStates, kFilters> to_edge_{[&](int i, int o) { return w_.to_edge[i][o]; }};
  const Panels<kFilters, kShares> synthesis_[4] = {synthesis(0), synthesis(1), synthesis(2),
                                                   synthesis(3)};
  const StageJob job_;
  const Cells grid_;
  const Index left_, right_;  // the columns whose fluxes are needed
  const Index pitch_;         // of the scratch rows
  Scratch<float> memory_;
  Index z_, top_, bottom_, enlarged_[3];
};

// `rows` counts through the rows to compute, slice after slice.
template <int N>
void run_stage(Span rows, const void* weights, const void* adapted, const StageJob& job) {
  using S = ShapeNumber<N>;
  const Index first = job.grid.begin[0], top = job.grid.begin[1], height = job.grid.end[1] - top;
  while (rows.begin < rows.end) {
    const Index item = (first + rows.begin / height) / job.grid.depth;
    const Index end = minimum(((item + 1) * job.grid.depth - first) * height, rows.end);
    StageBand<S> band(*(const Stage<S>*)weights, ((const Adaptation<S>*)adapted)[item], job);
    if (job.failed) return;
    for_each_row({rows.begin, end}, height, [&](Index slice, Span part) {
      band.run(first + slice, top + part.begin, top + part.end);
    });
    rows.begin = end;
  }
}

GD_KERNEL int stage(Span rows, Index shape, Cells grid, const void* weights, const void* adapted,
                    const float* cells, const float* noisy, const float* state,
                    const float* inverse_noise, float* next_cells, float* next_state) {
  int failed = 0;
  const StageJob job{grid, cells, noisy, state, inverse_noise, next_cells, next_state, failed};
  constexpr decltype(&run_stage<0>) run[] = {run_stage<0>, run_stage<1>, run_stage<2>,
                                             run_stage<3>};
  [[maybe_unused]] const FlushDenormals flush;
  run[shape](rows, weights, adapted, job);
  return failed;
}
