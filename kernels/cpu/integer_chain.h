// The steps of `float_chain.h`, with their products in 16-bit integers.
// The two rows of a pair share the scales of their taps and of their fluxes.
#pragma once
#include "float_chain.h"
#include "integer_matrix.h"

template <class S> class IntegerChain {
 public:
  static constexpr int kFilters = S::kFilters, kRowTaps = 3 * S::kInputs, kShares = 3 * S::kPlanes;

  using State = Half;  // In floats, the states would make the stages wait for memory.

  struct Work {
    union {
      Run taps[4 * kRowTaps];
      Run flux[2][kFilters];  // in the responses' unit
      IntegerRun response[2][kFilters];
    };
    Run response_unit;
  };

  IntegerChain(const Stage<S>& w, const Adaptation<S>& adapted) : w_(w), adapted_(adapted) {}

  template <class Between> GD_FN void analyse(Work& work, Between between) const {
    remove_brightness(work.taps + kRowTaps);
    IntegerRun pairs[2 * kRowTaps];
    quantise<4 * kRowTaps>(work.taps, kLargestShort, pairs, work.response_unit);
    for (Floats& unit : work.response_unit) unit *= analysis_.unit;
    auto& response = work.response;
    const auto during = [&](int n) { return [=](int o, int count) { between(n, o, count); }; };
    analysis_.multiply(
        1, pairs + kRowTaps / 2, zero, [&](int o, int v, Integers sum) { response[0][o][v] = sum; },
        during(0));
    analysis_.multiply(
        2, pairs + kRowTaps, zero,
        [&](int o, int v, Integers sum) {
          response[1][o][v] = response[0][o][v] - sum;
          response[0][o][v] += sum;
        },
        during(1));
    GD_ROLLED
    for (int r = 0; r < 2; ++r) {
      analysis_.multiply(
          3 * r, pairs + 3 * r * kRowTaps / 2, [&](int o, int v) { return response[r][o][v]; },
          [&](int o, int v, Integers sum) { response[r][o][v] = sum; }, during(2 + r));
    }
  }

  // The high half of a response is as exact as its taps were.
  template <class Between>
  GD_FN void sense(Work& work, int r, const float* inverse_noise, Run* states,
                   Between between) const {
    IntegerRun sizes[kFilters / 2];
    for (int f = 0; f < kFilters; f += 2) {
      GD_UNROLL
      for (int v = 0; v < kRun; ++v)
        sizes[f / 2][v] = high_sizes(work.response[r][f][v], work.response[r][f + 1][v]);
    }
    Run unit;
    GD_UNROLL
    for (int v = 0; v < kRun; ++v) {
      unit[v] = work.response_unit[v] * (kHalfLane * to_state_.unit) *
                load(inverse_noise + v * kLanes<float>);
    }
    to_state_.multiply(
        0, sizes, zero,
        [&](int o, int v, Integers sum) {
          states[o][v] = to_floats(sum) * unit[v] + adapted_.state_bias[o];
        },
        between);
  }

  template <class Between> GD_FN void mix(const Run* nearby, Run* states, Between between) const {
    IntegerRun pairs[kStates / 2];
    Run unit;
    quantise<kStates>(nearby, kLargestShort, pairs, unit);
    for (Floats& each : unit) each *= mixing_.unit;
    mixing_.multiply(
        0, pairs, zero,
        [&](int o, int v, Integers sum) {
          states[o][v] = maximum(to_floats(sum) * unit[v] + states[o][v], Floats{});
        },
        between);
  }

  template <class Between>
  GD_FN void conduct(Work& work, int r, const Run* states, Between between) const {
    IntegerRun pairs[kStates / 2];
    Run unit;
    quantise<kStates>(states, kLargestShort, pairs, unit);
    for (Floats& each : unit) each *= to_edge_.unit;
    to_edge_.multiply(
        0, pairs, zero,
        [&](int o, int v, Integers sum) {
          const Floats edge = to_floats(sum) * unit[v] + adapted_.edge_bias[o];
          work.flux[r][o][v] = trained_flux(to_floats(work.response[r][o][v]), edge);
        },
        between);
  }

  template <class Between>
  GD_FN void synthesise(Work& work, Run (&shares)[4][kShares], Between between) const {
    using Shorts = Vector<short>;
    constexpr int kPairs = kFilters / 2;
    IntegerRun own[2 * kPairs], mixed[2 * kPairs];
    Run unit;
    quantise<2 * kFilters>(work.flux[0], kFluxLength, own, unit);
    GD_UNROLL
    for (int v = 0; v < kRun; ++v) unit[v] *= work.response_unit[v] * synthesis_.unit;
    for (int f = 0; f < kPairs; ++f) {
      GD_UNROLL
      for (int v = 0; v < kRun; ++v) {
        mixed[f][v] = Integers(Shorts(own[f][v]) + Shorts(own[kPairs + f][v]));
        mixed[kPairs + f][v] = Integers(Shorts(own[f][v]) - Shorts(own[kPairs + f][v]));
      }
    }
    const IntegerRun* const inputs[] = {own, mixed, mixed + kPairs, own + kPairs};
    GD_ROLLED
    for (int n = 0; n < 4; ++n) {
      synthesis_.multiply(
          n, inputs[n], zero,
          [&](int o, int v, Integers sum) { shares[n][o][v] = to_floats(sum) * unit[v]; },
          [&](int o, int count) { between(n, o, count); });
    }
  }

 private:
  static constexpr float kHalfLane = 1 << 16;
  static constexpr float kFluxLength = kLargestShort / 1.4143f;  // The rows' sum must fit too.

  static GD_FN Integers zero(int, int) { return Integers{}; }

  // The sizes of two responses, rounded to their high halves.
  static GD_FN Integers high_sizes(Integers first, Integers second) {
    constexpr int kHalf = 1 << 15;
    const auto pair = Vector<short>(join_halves((first + kHalf) >> 16, second + kHalf));
    return Integers(pair < 0 ? -pair : pair);
  }

  // The second product's taps are sums of pixels. Each filter sums to zero in each channel, so the
  // brightness that they share adds nothing, and would only take up bits.
  static GD_FN void remove_brightness(Run* taps) {
    GD_UNROLL
    for (int k = 0; k < S::kChannels * kRun; ++k) {
      const int first = 4 * (k / kRun), v = k % kRun;
      const Floats brightness = taps[S::kInputs + S::kSlices / 2 * S::kPlanes + first][v];
      GD_UNROLL
      for (int n = 0; n < 12 * S::kSlices; ++n)
        taps[n / 4 * S::kPlanes + first + n % 4][v] -= brightness;
    }
  }

  const Stage<S>& w_;
  const Adaptation<S>& adapted_;
  const IntegerPanels<4, kRowTaps, kFilters> analysis_{
      kLargestShort, [&](int n, int i, int o) { return analysis_weight(w_, n, i, o); }};
  const IntegerPanels<1, kFilters, kStates> to_state_{
      analysis_.output_length / kHalfLane,
      [&](int, int i, int o) { return adapted_.gain[i] * w_.to_state[i][o]; }};
  const IntegerPanels<1, kStates, kStates> mixing_{
      kLargestShort, [&](int, int i, int o) { return w_.mixing[i][o]; }};
  const IntegerPanels<1, kStates, kFilters> to_edge_{
      kLargestShort, [&](int, int i, int o) { return w_.to_edge[i][o]; }};
  const IntegerPanels<4, kFilters, kShares> synthesis_{
      kLargestShort, [&](int n, int i, int o) { return synthesis_weight(w_, n, i, o); }};
};
