// The products of one trained stage, for a run of cells in a pair of rows.
//
// The filters take four products for the pair, in place of six: Winograd's F(2, 3) along y.
// Each `between` is called as `multiply` does, with the number of the product first if there are
// four.
#pragma once
#include "matrix.h"

#include "../trained.h"

// The weight in product n, from those that `weight` gives for the three rows of a filter.
template <class Weight> GD_FN float paired(int n, Weight weight) {
  if (n == 0 || n == 3) return weight(n ? 2 : 0);
  return (weight(0) + weight(2) + (n == 1 ? weight(1) : -weight(1))) / 2;
}

// The inputs of an analysis are ordered (slice, plane, dx), so that those of a layer are together.
template <class S> GD_FN float analysis_weight(const Stage<S>& w, int n, int i, int o) {
  return paired(n, [&](int dy) { return w.analysis[(3 * dy + i % 3) * S::kInputs + i / 3][o]; });
}

// The outputs of a synthesis are ordered (plane, dx).
template <class S> GD_FN float synthesis_weight(const Stage<S>& w, int n, int i, int o) {
  return paired(n, [&](int dy) {
    return w.synthesis[i][o / 3 % 4][(3 * dy + o % 3) * S::kChannels + o / 12];
  });
}

template <class S> class Chain {
 public:
  static constexpr int kFilters = S::kFilters, kRowTaps = 3 * S::kInputs, kShares = 3 * S::kPlanes;

  // What the steps hand on. Once the taps are used, their place serves as scratch.
  struct Work {
    Run taps[4 * kRowTaps > 2 * kFilters ? 4 * kRowTaps : 2 * kFilters];
    Run flux[2][kFilters];  // at first, the filters' responses
  };

  Chain(const Stage<S>& w, const Adaptation<S>& adapted) : w_(w), adapted_(adapted) {}

  template <class Between> GD_FN void analyse(Work& work, Between between) const {
    auto& response = work.flux;
    const auto during = [&](int n) { return [=](int o, int count) { between(n, o, count); }; };
    multiply(
        analysis_[1], work.taps + kRowTaps, zero,
        [&](int o, int v, Floats sum) { response[0][o][v] = sum; }, during(0));
    multiply(
        analysis_[2], work.taps + 2 * kRowTaps, zero,
        [&](int o, int v, Floats sum) {
          response[1][o][v] = response[0][o][v] - sum;
          response[0][o][v] += sum;
        },
        during(1));
    GD_ROLLED
    for (int r = 0; r < 2; ++r) {
      multiply(
          analysis_[3 * r], work.taps + 3 * r * kRowTaps,
          [&](int o, int v) { return response[r][o][v]; },
          [&](int o, int v, Floats sum) { response[r][o][v] = sum; }, during(2 + r));
    }
  }

  // What the responses of row r add to its states.
  template <class Between>
  GD_FN void sense(Work& work, int r, const float* inverse_noise, Run* states,
                   Between between) const {
    Run* const sizes = work.taps;
    for (int f = 0, filters = w_.filters; f < filters; ++f) {
      GD_UNROLL
      for (int v = 0; v < kRun; ++v) sizes[f][v] = magnitude(work.flux[r][f][v]);
    }
    multiply(
        to_state_, sizes, zero,
        [&](int o, int v, Floats size) {
          states[o][v] = size * load(inverse_noise + v * kLanes<float>) + adapted_.state_bias[o];
        },
        between);
  }

  template <class Between> GD_FN void mix(const Run* nearby, Run* states, Between between) const {
    multiply(
        mixing_, nearby, [&](int o, int v) { return states[o][v]; },
        [&](int o, int v, Floats sum) { states[o][v] = maximum(sum, Floats{}); }, between);
  }

  template <class Between>
  GD_FN void conduct(Work& work, int r, const Run* states, Between between) const {
    Run* const flux = work.flux[r];
    multiply(
        to_edge_, states, [&](int o, int) { return splat(adapted_.edge_bias[o]); },
        [&](int o, int v, Floats edge) { flux[o][v] = trained_flux(flux[o][v], edge); }, between);
  }

  template <class Between>
  GD_FN void synthesise(Work& work, Run (&shares)[4][kShares], Between between) const {
    Run* const mixed = work.taps;
    for (int f = 0, filters = w_.filters; f < filters; ++f) {
      GD_UNROLL
      for (int v = 0; v < kRun; ++v) {
        mixed[f][v] = work.flux[0][f][v] + work.flux[1][f][v];
        mixed[kFilters + f][v] = work.flux[0][f][v] - work.flux[1][f][v];
      }
    }
    const Run* const inputs[] = {work.flux[0], mixed, mixed + kFilters, work.flux[1]};
    GD_ROLLED
    for (int n = 0; n < 4; ++n) {
      multiply(
          synthesis_[n], inputs[n], zero, [&](int o, int v, Floats sum) { shares[n][o][v] = sum; },
          [&](int o, int count) { between(n, o, count); });
    }
  }

 private:
  static GD_FN Floats zero(int, int) { return Floats{}; }

  Panels<kRowTaps, kFilters> analysis(int n) const {
    return Panels<kRowTaps, kFilters>(kRowTaps, w_.filters,
                                      [&](int i, int o) { return analysis_weight(w_, n, i, o); });
  }

  Panels<kFilters, kShares> synthesis(int n) const {
    return Panels<kFilters, kShares>(w_.filters, kShares,
                                     [&](int i, int o) { return synthesis_weight(w_, n, i, o); });
  }

  const Stage<S>& w_;
  const Adaptation<S>& adapted_;
  const Panels<kRowTaps, kFilters> analysis_[4] = {analysis(0), analysis(1), analysis(2),
                                                   analysis(3)};
  const Panels<kFilters, kStates> to_state_{
      w_.filters, w_.states, [&](int i, int o) { return adapted_.gain[i] * w_.to_state[i][o]; }};
  const Panels<kStates, kStates> mixing_{w_.states_in, w_.states,
                                         [&](int i, int o) { return w_.mixing[i][o]; }};
  const Panels<kStates, kFilters> to_edge_{w_.states, w_.filters,
                                           [&](int i, int o) { return w_.to_edge[i][o]; }};
  const Panels<kFilters, kShares> synthesis_[4] = {synthesis(0), synthesis(1), synthesis(2),
                                                   synthesis(3)};
};
