// A separable blur of planes, one row at a time: down into a line, and then across it.
#pragma once
#include "simd.h"

constexpr int kBlurVectors = 4;  // enough sums at once to hide the latency of each
constexpr Index kBlurRun = kBlurVectors * kLanes<float>;

// `at(n)` points to the values that lie n away. Those at n and -n share `taps[n]`.
template <class At> GD_FN void blur_run(const float* taps, Index reach, At at, float* out) {
  Floats sums[kBlurVectors];
  GD_UNROLL
  for (int v = 0; v < kBlurVectors; ++v)
    sums[v] = rounded(taps[0] * load(at(0) + v * kLanes<float>));
  GD_ROLLED
  for (Index n = 1; n <= reach; ++n) {
    const float *const before = at(-n), *const after = at(n);
    GD_UNROLL
    for (int v = 0; v < kBlurVectors; ++v)
      sums[v] += taps[n] * (load(before + v * kLanes<float>) + load(after + v * kLanes<float>));
  }
  GD_UNROLL
  for (int v = 0; v < kBlurVectors; ++v) store(out + v * kLanes<float>, sums[v]);
}

// There are `2 * reach + 1` symmetric taps. A run may read beyond the last row.
GD_KERNEL int blur_planes(Span rows, Index height, Index width, const float* taps, Index reach,
                          const float* planes, float* blurred) {
  int failed = 0;
  const Index margin = round_up(reach, kLanes<float>);
  const Scratch<float> scratch(round_up(width, kBlurRun) + 2 * margin, failed);
  const Scratch<Index> places(height + 4 * reach, failed);
  if (failed) return failed;
  [[maybe_unused]] const FlushDenormals flush;
  float* const line = scratch.data() + margin;
  // Where each row starts, and which columns the rims of a line repeat.
  Index *const starts = places.data() + reach, *const rims = starts + height + 2 * reach;
  for (Index y = -reach; y < height + reach; ++y) starts[y] = reflect(y, height) * width;
  for (Index n = 0; n < reach; ++n)
    rims[-1 - n] = reflect(-1 - n, width), rims[n] = reflect(width + n, width);
  for (Index row = rows.begin, y = row % height; row < rows.end;
       ++row, y = y + 1 < height ? y + 1 : 0) {
    for (Index x = 0; x < width; x += kBlurRun) {
      const float* const top = planes + (row - y) * width + x;
      blur_run(taps + reach, reach, [=](Index n) { return top + starts[y + n]; }, line + x);
    }
    for (Index n = 0; n < reach; ++n)
      line[-1 - n] = line[rims[-1 - n]], line[width + n] = line[rims[n]];
    for (Index x = 0; x < width; x += kBlurRun) {
      // What a run writes beyond its row is written again, unless it is another thread's.
      const Index at = row * width + x, room = rows.end * width - at;
      float last[kBlurRun];
      blur_run(
          taps + reach, reach, [=](Index n) { return line + x + n; },
          room < kBlurRun ? last : blurred + at);
      if (room < kBlurRun) memcpy(blurred + at, last, room * sizeof(float));
    }
  }
  return 0;
}
