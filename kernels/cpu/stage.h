// One trained stage, on a band of rows. A run of cells goes through the whole stage in the L1
// cache, as a chain of small matrix products. Meanwhile the next run is fetched from memory.
// Vectors may reach past the ends of a row. Python leaves room there, and those lanes are unused.
//
// Rows go in pairs, and a pair starts on an even row of the whole image, so all tiles round alike.
// Both rows of a pair are always computed, so the inputs of both must be there.
#pragma once
#include "chain.h"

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
        chain_(w, adapted),
        job_(job),
        grid_(job.grid),
        left_(maximum(grid_.begin[2] - 1, Index(0))),
        right_(minimum(grid_.end[2] + 1, grid_.columns)),
        pitch_((grid_.pitch + kRunCells + 2 * kLine) / kLine * kLine | kLine),
        memory_(
            kLine + (1 + 4 * kPlanes + (grid_.states_in == kCoarseStates) * 3 * kStates) * pitch_,
            job.failed) {}

  // Begins a band of rows. Returns the rows that it will read.
  Span start(Index z, Index top, Index bottom) {
    z_ = z, top_ = top, bottom_ = bottom, enlarged_[0] = enlarged_[1] = enlarged_[2] = -1;
    pair_ = pair_of(maximum(top - 1, Index(0)));
    return {pair_ - 1, pair_of(bottom) + 3};
  }

  // `next_pair` reads the rows before this one.
  Index end_of_next_inputs() const { return pair_ + 3; }

  // Returns the first row that is still to do.
  Index next_pair() {
    if (pair_ < grid_.rows) spread_fluxes(pair_);
    Index done = maximum(pair_ - 1, top_);
    for (; done < minimum(pair_ + 1, bottom_); ++done) update(done);
    pair_ += 2;
    return done;
  }

 private:
  using Work = typename Chain<S>::Work;
  using Carried = typename Chain<S>::Carried;
  static constexpr int kPlanes = S::kPlanes, kL = kLanes<float>;
  static constexpr int kRowTaps = 3 * S::kInputs;  // for one dy
  static constexpr Index kLine = 16;               // floats in a cache line

  static constexpr int kAhead = 4;  // planes between the one that is fetched and the one in use

  struct StateRow {
    const float* first;
    Index pitch;
  };

  // A pair of rows, between the row above it and the row below.
  struct Rows {
    const float* cells[4][S::kSlices];
    StateRow state[4];
  };

  Index pair_of(Index y) const { return y - (y + grid_.first_row) % 2; }

  // Scratch rows: zeros; four rows of outflows, one column late; three of enlarged coarse states.
  float* line(Index n) const { return memory_.data() + kLine + n * pitch_; }
  float* outflows(Index y) const { return line(1 + (y + 4) % 4 * kPlanes); }

  static GD_FN Vector<int> columns_from(Index x) {
    Vector<int> lanes;
    for (int lane = 0; lane < kL; ++lane) lanes[lane] = lane;
    return lanes + int(x);
  }

  StateRow states(Index y) {
    if (y < 0 || y >= grid_.rows || grid_.states_in == kNoStates) return {line(0), 0};
    if (grid_.states_in == kSameStates)
      return {job_.state + grid_.row(z_, y, w_.states_in), grid_.pitch};
    float* const rows = line(1 + 4 * kPlanes + y / 2 % 3 * kStates);
    for (int s = 0; enlarged_[y / 2 % 3] != y / 2 && s < w_.states_in; ++s) {
      const float* const from =
          job_.state + grid_.coarse_row(z_, y, w_.states_in) + s * grid_.coarse_pitch;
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
    const Vector<int> lanes = columns_from(x);
    const auto beside = [&](const auto* row, int v, int dx,
                            bool repeat) __attribute__((always_inline)) {
      const auto* const at = row + v * kL;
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
        from[n] = opaque(rows.cells[n][input / kPlanes] + input % kPlanes * pitch + x);
      GD_UNROLL
      for (const float* row : from) fetch_soon(row + kAhead * pitch);
      GD_UNROLL
      for (int k = 0; k < 3 * kRun; ++k) {
        const int dx = k / kRun, v = k % kRun;
        Floats d[4];
        GD_UNROLL
        for (int n = 0; n < 4; ++n) d[n] = beside(from[n], v, dx - 1, true);
        Run* const to = taps + 3 * input + dx;
        to[0][v] = d[0] - d[2], to[kRowTaps][v] = d[1] + d[2];
        to[2 * kRowTaps][v] = d[2] - d[1], to[3 * kRowTaps][v] = d[3] - d[1];
      }
    }
    StateRow state[] = {rows.state[0], rows.state[1], rows.state[2], rows.state[3]};
    for (StateRow& row : state) row.first += x;
    GD_ROLLED
    for (int s = 0, count = w_.states_in; s < count; ++s) {
      GD_UNROLL
      for (const StateRow& row : state) fetch_soon(row.first + kAhead * row.pitch);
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
      for (StateRow& row : state) row.first = opaque(row.first + row.pitch);
    }
  }

  // Stops the compiler from keeping a register for each offset from a pointer.
  static GD_FN const float* opaque(const float* at) {
    asm("" : "+r"(at));
    return at;
  }

  // Asks for a run and its two neighbours, to have them in the L1 cache.
  static GD_FN void fetch_soon(const float* at) {
    GD_UNROLL
    for (int k = -1; k < kRunCells; k += kLine) __builtin_prefetch(at + k);
    __builtin_prefetch(at + kRunCells);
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

  // Turns the responses of row y, the r-th of its pair, into fluxes, and keeps its states.
  GD_FN void conduct(Work& work, int r, Index y, Index x, const Rows& rows,
                     const Run* nearby) const {
    const Index pitch = grid_.pitch, above = grid_.row(z_, maximum(y - 1, Index(0)), kPlanes) + x;
    const bool keeps = grid_.states_out && y >= top_ && y < bottom_;
    float* const kept = keeps ? job_.next_state + grid_.row(z_, y, w_.states) + x : nullptr;
    const float* const inverse_noise = job_.inverse_noise + grid_.row(z_, y, 1) + x;
    const float* const* const below = rows.cells[2 + r];
    Run states[kStates];
    const int vectors = keeps ? (right_ - x + kL - 1) / kL : 0;
    const auto keep = [&](int s, int v, Floats state) {
      if (v < vectors) store(kept + s * pitch + v * kL, state);
    };
    chain_.sense(work, r, inverse_noise, nearby, states, keep, [&](int product, int o, int count) {
      if (product == 0) {
        for (int s = o; keeps && s < o + count; ++s) fetch_soon(kept + s * pitch);
        return;
      }
      if (keeps) prefetch(kept + o * pitch, pitch, count);
      for (int n = o; n < minimum(o + count, int(S::kInputs)); ++n) {
        prefetch(below[n / kPlanes] + n % kPlanes * pitch + x, pitch, 1);
      }
    });
    chain_.conduct(work, r, states, [&](int o, int count) {
      if (o >= kPlanes) return prefetch(inverse_noise, 0, 1);
      prefetch(job_.noisy + above + o * pitch, pitch, count);
      prefetch(job_.next_cells + above + o * pitch, pitch, count);
    });
  }

  // Adds one vector of the four products to the outflows of four rows. The lower two of those get
  // their first share here, so they need no clearing.
  template <class Product>
  static GD_FN void add_outflows(float* const (&rows)[4], Index at, Product product) {
    const Floats a = product(0), b = product(1), c = product(2), d = product(3);
    store(rows[0] + at, load(rows[0] + at) + a);
    store(rows[1] + at, load(rows[1] + at) + (b - c - d));
    store(rows[2] + at, b + c - a);
    store(rows[3] + at, d);
  }

  GD_FN void synthesise(Work& work, Carried& carried, float* const (&rows)[4], Index x) const {
    const Index scratch = pitch_;
    // No flux comes from beyond the last column.
    for (int f = 0; x + kRunCells > grid_.columns && f < w_.filters; ++f) {
      GD_UNROLL
      for (int k = 0; k < 2 * kRun; ++k) {
        Floats& flux = work.flux[k / kRun][f][k % kRun];
        flux = columns_from(x + k % kRun * kL) < int(grid_.columns) ? flux : Floats{};
      }
    }
    chain_.synthesise(
        work, carried,
        [&](int n, int first, int count) {
          prefetch(rows[n] + first * scratch + x, scratch, count);
        },
        [&](int first, const Run(&products)[4][4]) {
          for (int p = 0; p < 4; ++p) {
            GD_UNROLL
            for (int v = 0; v < kRun; ++v) {
              add_outflows(rows, (first + p) * scratch + x + v * kL,
                           [&](int n) { return products[n][p][v]; });
            }
          }
        });
  }

  // For rows y and y + 1. Any call that is left in it would send the sums through memory.
  __attribute__((flatten)) void spread_fluxes(Index y) {
    Rows rows;
    for (int n = 0; n < 4; ++n) {
      rows.state[n] = states(y - 1 + n);
      for (int k = 0; k < S::kSlices; ++k) {
        const Index slice = grid_.slice(z_, k, S::kSlices);
        rows.cells[n][k] = job_.cells + grid_.row(slice, clamp(y - 1 + n, grid_.rows), kPlanes);
      }
    }
    float* const sums[] = {outflows(y - 1), outflows(y), outflows(y + 1), outflows(y + 2)};
    if (y == 0) memset(sums[1], 0, kPlanes * pitch_ * sizeof(float));

    Carried carried = {};
    Index x = left_;
    for (; x < right_; x += kRunCells) {
      Work work;
      Run nearby[2][kStates];
      if (x == 0 || x + kRunCells >= grid_.columns) {
        gather<true>(x, rows, work.taps, nearby);
      } else {
        gather<false>(x, rows, work.taps, nearby);
      }
      chain_.analyse(work, [&](int n, int o, int count) {
        const StateRow state = rows.state[n];
        if (o < w_.states_in) prefetch(state.first + o * state.pitch + x, state.pitch, count);
      });
      GD_ROLLED
      for (int r = 0; r < 2; ++r) {
        if (y + r < 0 || y + r >= grid_.rows) {
          memset(work.flux[r], 0, sizeof work.flux[r]);
        } else {
          conduct(work, r, y + r, x, rows, nearby[r]);
        }
      }
      synthesise(work, carried, sums, x);
    }
    for (int p = 0; p < kPlanes; ++p) {  // the last run's last cell
      add_outflows(sums, p * pitch_ + x,
                   [&](int n) { return shift_in(carried[p / 4][n][1][p % 4], Floats{}); });
    }
  }

  void update(Index y) {
    for (int p = 0; p < kPlanes; ++p) {
      const float* const outflow = outflows(y) + p * pitch_ + 1;
      const Index at = grid_.row(z_, y, kPlanes) + p * grid_.pitch;
      const float *const u = job_.cells + at, *const noisy = job_.noisy + at,
                         fidelity = w_.fidelity[p];
      const bool last = grid_.last;
      for (Index x = grid_.begin[2], end = grid_.end[2]; x < end; x += kL) {
        const Floats sum = load(outflow + x);
        store(job_.next_cells + at + x, stepped(load(u + x), load(noisy + x), sum, fidelity, last));
      }
    }
  }

  const Stage<S>& w_;
  const Chain<S> chain_;
  const StageJob job_;
  const Cells grid_;
  const Index left_, right_;  // the columns whose fluxes are needed
  const Index pitch_;         // of the scratch rows
  Scratch<float> memory_;
  Index z_, top_, bottom_, pair_, enlarged_[3];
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
      band.start(first + slice, top + part.begin, top + part.end);
      while (band.next_pair() < top + part.end) continue;
    });
    rows.begin = end;
  }
}

GD_KERNEL int stage(Span rows, Index shape, Cells grid, const void* weights, const void* adapted,
                    const float* cells, const float* noisy, const float* state,
                    const float* inverse_noise, float* next_cells, float* next_state) {
  constexpr decltype(&run_stage<0>) kStages[] = {run_stage<0>, run_stage<1>, run_stage<2>,
                                                 run_stage<3>};
  int failed = 0;
  const StageJob job{grid, cells, noisy, state, inverse_noise, next_cells, next_state, failed};
  [[maybe_unused]] const FlushDenormals flush;
  kStages[shape](rows, weights, adapted, job);
  return failed;
}
