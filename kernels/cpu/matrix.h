// Small matrix products on a run of cells, with the sums held in registers.
#pragma once
#include "simd.h"

// The block of sums is kOutputs x kRun vectors. It leaves enough registers free to feed it.
#if GD_VECTOR_BYTES == 64
constexpr int kRun = 3, kOutputs = 8;  // 24 of 32 registers
#elif defined(__aarch64__)
constexpr int kRun = 3, kOutputs = 8;  // 24 of 32, with the weights four to a register
#else
constexpr int kRun = 3, kOutputs = 4;  // 12 of 16
#endif
constexpr int kRunCells = kRun * kLanes<float>;
using Run = Floats[kRun];

// A matrix in the order that `multiply` reads it, so that it streams through the cache.
template <int In, int Out> struct Panels {
  static constexpr int kWidth = Out % kOutputs ? (kVectorBytes == 64 ? 6 : 4) : kOutputs;
  template <class Weight> explicit Panels(Weight weight) {
    for (int o = 0; o < Out; ++o) {
      for (int i = 0; i < In; ++i) at[o / kWidth][i][o % kWidth] = weight(i, o);
    }
  }
  alignas(64) float at[Out / kWidth][In][kWidth];
};

// For each output o and vector v: finish(o, v, start(o, v) + sum over i of weights[i][o] in[i][v]).
// `between` is called once for each block of outputs.
template <int In, int Out, class Start, class Finish, class Between>
GD_FN void multiply(const Panels<In, Out>& weights, const Run* in, Start start, Finish finish,
                    Between between) {
  constexpr int kWidth = Panels<In, Out>::kWidth;
  GD_ROLLED
  for (int o = 0; o < Out; o += kWidth) {
    between(o, kWidth);
    Floats sum[kWidth][kRun];
    GD_UNROLL
    for (int k = 0; k < kWidth * kRun; ++k) sum[k / kRun][k % kRun] = start(o + k / kRun, k % kRun);
    const float (*panel)[kWidth] = weights.at[o / kWidth];
#pragma GCC unroll 4
    for (int i = 0; i < In; ++i) {
      Floats x[kRun];
      GD_UNROLL
      for (int v = 0; v < kRun; ++v) x[v] = rounded(in[i][v]);
      GD_UNROLL
      for (int k = 0; k < kWidth * kRun; ++k) {
#ifdef __aarch64__
        sum[k / kRun][k % kRun] += load(panel[i] + k / kRun / 4 * 4)[k / kRun % 4] * x[k % kRun];
#else
        sum[k / kRun][k % kRun] += panel[i][k / kRun] * x[k % kRun];
#endif
      }
    }
    GD_UNROLL
    for (int k = 0; k < kWidth * kRun; ++k) finish(o + k / kRun, k % kRun, sum[k / kRun][k % kRun]);
  }
}
