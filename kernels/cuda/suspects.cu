// The quick look for faulty pixels. T is the samples' type.
#include "../suspects.h"
#include "team.h"

// Elements are the steps along every `apart`-th row, of which each plane has `rows`. One that is
// zero or NaN becomes -1, and does not count. `noise/examining/summary.py` defines them.
template <class T>
__global__ void changing_steps(Span span, const T* planes, Groups groups, Index apart, Index rows,
                               T* steps) {
  const Index depth = groups.runs * groups.layers, width = groups.width;
  GD_EACH(i, span) {
    const Index row = i / (width - 1), plane = row / rows;
    const T* const at = planes + groups.plane(plane / depth, plane % depth) +
                        row % rows * apart * width + i % (width - 1);
    const T step = magnitude(at[1] - at[0]);
    steps[i] = step > 0 ? step : -1;
  }
}

// A block of threads for each sample, which has `count` steps. The result is its `Extremes`.
template <class T>
__global__ void __launch_bounds__(kTeam, 1)
    find_extremes(const T* steps, Index count, double hot_steps, const Summary* summaries,
                  Index layers, T* extremes) {
  const T step = lower_median(steps + blockIdx.x * count, int(count));
  if (threadIdx.x) return;
  const Summary& whole = summaries[blockIdx.x];
  ((Extremes<T>*)extremes)[blockIdx.x] = {T(least_of(whole.low, layers)),
                                          T(most_of(whole.high, layers)), T(hot_steps * step)};
}

template <class T>
__global__ void count_suspects(Span span, const T* planes, Groups groups, Index parts,
                               const T* extremes, float* counts) {
  count_in_rows(span, planes, groups, parts, (const Extremes<T>*)extremes, counts);
}
