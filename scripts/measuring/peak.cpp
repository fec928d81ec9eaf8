// Prints how many billion float32 multiply-adds a second one core does, with all data in registers.
#include <chrono>
#include <cstdio>

#include "../../kernels/cpu/simd.h"

int main(int count, char**) {
  constexpr int kChains = 12, kRounds = 2000000;
  const Floats factor = splat(0.5f * count);
  double best = 0;
  for (int repeat = 0; repeat < 200; ++repeat) {
    Floats sums[kChains];
    GD_UNROLL
    for (int k = 0; k < kChains; ++k) sums[k] = splat(float(k + repeat));
    const auto start = std::chrono::steady_clock::now();
    for (int round = 0; round < kRounds; ++round) {
      GD_UNROLL
      for (int k = 0; k < kChains; ++k) sums[k] = sums[k] * factor + factor;
    }
    GD_UNROLL
    for (int k = 1; k < kChains; ++k) sums[0] += sums[k];
    [[maybe_unused]] volatile Floats used = sums[0];
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
    best = maximum(best, 1e-9 * kRounds * kChains * kLanes<float> / taken.count());
  }
  std::printf("%f\n", best);
}
