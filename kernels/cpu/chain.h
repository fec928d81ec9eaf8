// The products of one trained stage, for a run of cells in a pair of rows.
//
// The filters take four products for the pair, in place of six: Winograd's F(2, 3) along y.
// Each `between` is called before a block of outputs, with the first of them and their count. If a
// block takes several products, the number of the product comes before those.
#pragma once
#include "matrix.h"

#include "../trained.h"

// The weight in product n, from those that `weight` gives for the three rows of a filter.
template <class Weight> GD_FN float paired(int n, Weight weight) {
  if (n == 0 || n == 3) return weight(n ? 2 : 0);
  return (weight(0) + weight(2) + (n == 1 ? weight(1) : -weight(1))) / 2;
}

// The inputs of an analysis are ordered (slice, plane, dx), so that those of a layer are together.
// Each block of filters has its four products in the order that `analyse` takes them.
template <class S> GD_FN float analysis_weight(const Stage<S>& w, int i, int block, int k) {
  constexpr int kOrder[] = {2, 1, 0, 3};
  return paired(kOrder[block % 4], [&](int dy) {
    return w.analysis[(3 * dy + i % 3) * S::kInputs + i / 3][block / 4 * kOutputs + k];
  });
}

// A block of a synthesis has the four pixels of a cell. The blocks are ordered (channel, product,
// dx from the right).
template <class S> GD_FN float synthesis_weight(const Stage<S>& w, int i, int block, int pixel) {
  return paired(block / 3 % 4, [&](int dy) {
    return w.synthesis[i][pixel][(3 * dy + 2 - block % 3) * S::kChannels + block / 12];
  });
}

template <int Outputs> GD_FN auto weights_of(const float (*matrix)[Outputs]) {
  return [=](int i, int block, int k) { return matrix[i][block * kOutputs + k]; };
}

template <class S> class Chain {
 public:
  static constexpr int kFilters = S::kFilters, kRowTaps = 3 * S::kInputs;

  // What the steps hand on. Once the taps are used, their place serves as scratch.
  struct Work {
    Run taps[4 * kRowTaps > 2 * kFilters ? 4 * kRowTaps : 2 * kFilters];
    Run flux[2][kFilters];  // at first, the filters' responses
  };

  // The last sums of a run's synthesis, before each move, for the next run.
  // They are indexed [channel][product][move][pixel of the cell].
  using Carried = Floats[S::kChannels][4][2][4];

  Chain(const Stage<S>& w, const Adaptation<S>& adapted) : w_(w), adapted_(adapted) {}

  // The rows' responses are p1 + p2 + p0 and p1 - p2 + p3, which mostly stay in the registers.
  template <class Between> GD_FN void analyse(Work& work, Between between) const {
    PanelReader<kOutputs> reader(analysis_);
    const auto upper = work.flux[0], lower = work.flux[1];
    for_each_block(w_.filters, [&](int first, auto& sum) __attribute__((always_inline)) {
      const auto add = [&](int n) __attribute__((always_inline)) {
        between(n, first, outputs_of(sum));
        reader.add_next(sum, work.taps + n * kRowTaps);
      };
      add(2);
      for_each_sum(sum, first, [&](int o, int v, Floats each) { lower[o][v] = each; });
      add(1);
      for_each_sum(sum, first,
                   [&](int o, int v, Floats each) { lower[o][v] = each - 2 * lower[o][v]; });
      add(0);
      for_each_sum(sum, first,
                   [&](int o, int v, Floats& each) { upper[o][v] = each, each = lower[o][v]; });
      add(3);
      for_each_sum(sum, first, [&](int o, int v, Floats each) { lower[o][v] = each; });
    });
  }

  // The states of row r, from its responses and from the states `nearby`. Each goes to `keep` too.
  template <class Keep, class Between>
  GD_FN void sense(Work& work, int r, const float* inverse_noise, const Run* nearby, Run* states,
                   Keep keep, Between between) const {
    Run* const sizes = work.taps;
    for (int f = 0, filters = w_.filters; f < filters; ++f) {
      GD_UNROLL
      for (int v = 0; v < kRun; ++v) sizes[f][v] = magnitude(work.flux[r][f][v]);
    }
    PanelReader<kOutputs> to_state(to_state_), mixing(mixing_);
    for_each_block(w_.states, [&](int first, auto& sum) __attribute__((always_inline)) {
      between(0, first, outputs_of(sum));
      to_state.add_next(sum, sizes);
      for_each_sum(sum, first, [&](int o, int v, Floats& each) {
        each = each * load(inverse_noise + v * kLanes<float>) + adapted_.state_bias[o];
      });
      between(1, first, outputs_of(sum));
      mixing.add_next(sum, nearby);
      for_each_sum(sum, first, [&](int o, int v, Floats each) {
        keep(o, v, states[o][v] = maximum(each, Floats{}));
      });
    });
  }

  template <class Between>
  GD_FN void conduct(Work& work, int r, const Run* states, Between between) const {
    Run* const flux = work.flux[r];
    PanelReader<kOutputs> reader(to_edge_);
    for_each_block(w_.filters, [&](int first, auto& sum) __attribute__((always_inline)) {
      between(first, outputs_of(sum));
      for_each_sum(sum, first,
                   [&](int o, int, Floats& edge) { edge = splat(adapted_.edge_bias[o]); });
      reader.add_next(sum, states);
      for_each_sum(sum, first,
                   [&](int o, int v, Floats edge) { flux[o][v] = trained_flux(flux[o][v], edge); });
    });
  }

  // Gives `finish` the four products of each channel. They sum the filters' columns by moving the
  // sums one cell along, twice. So each cell of a product belongs to the cell before it.
  template <class Between, class Finish>
  GD_FN void synthesise(Work& work, Carried& carried, Between between, Finish finish) const {
    Run* const mixed = work.taps;
    for (int f = 0, filters = w_.filters; f < filters; ++f) {
      GD_UNROLL
      for (int v = 0; v < kRun; ++v) {
        mixed[f][v] = work.flux[0][f][v] + work.flux[1][f][v];
        mixed[kFilters + f][v] = work.flux[0][f][v] - work.flux[1][f][v];
      }
    }
    const Run* const inputs[] = {work.flux[0], mixed, mixed + kFilters, work.flux[1]};
    PanelReader<4> reader(synthesis_);
    GD_ROLLED
    for (int first = 0; first < S::kPlanes; first += 4) {
      Run products[4][4];
      GD_ROLLED
      for (int n = 0; n < 4; ++n) {
        between(n, first, 4);
        Run sum[4] = {};
        GD_UNROLL
        for (int step = 0; step < 2; ++step) {
          reader.add_next(sum, inputs[n]);
          GD_UNROLL
          for (int p = 0; p < 4; ++p) move_along(sum[p], carried[first / 4][n][step][p]);
        }
        reader.add_next(sum, inputs[n]);
        for_each_sum(sum, 0, [&](int p, int v, Floats each) { products[n][p][v] = each; });
      }
      finish(first, products);
    }
  }

 private:
  static GD_FN void move_along(Run& run, Floats& carried) {
    const Floats before = std::exchange(carried, run[kRun - 1]);
    GD_UNROLL
    for (int v = kRun - 1; v >= 0; --v) run[v] = shift_in(v ? run[v - 1] : before, run[v]);
  }

  const Stage<S>& w_;
  const Adaptation<S>& adapted_;
  const Panels<kRowTaps, 4 * kFilters> analysis_{
      kRowTaps, 4 * int(round_up(w_.filters, kOutputs)),
      [&](int i, int block, int k) { return analysis_weight(w_, i, block, k); }};
  const Panels<kFilters, kStates> to_state_{w_.filters, w_.states, [&](int i, int block, int k) {
                                              return adapted_.gain[i] *
                                                     w_.to_state[i][block * kOutputs + k];
                                            }};
  const Panels<kStates, kStates> mixing_{w_.states_in, w_.states, weights_of(w_.mixing)};
  const Panels<kStates, kFilters> to_edge_{w_.states, w_.filters, weights_of(w_.to_edge)};
  const Panels<kFilters, 12 * S::kPlanes, 4> synthesis_{
      w_.filters, 12 * S::kPlanes,
      [&](int i, int block, int k) { return synthesis_weight(w_, i, block, k); }};
};
