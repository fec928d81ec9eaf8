// A quick look for specks and hot pixels in a sample. `gpudiff/noise/suspects.py` reads the counts.
#pragma once
#include "sample.h"

enum Spike { kNoSpike, kSpike, kHotSpike };

// As `find_spikes` and `Spikes.hot` in `operations/trained/repair.py` have it.
template <class At> GD_FN Spike spike_at(const At& at, Index x, double least) {
  const double value = at(0, x), first = at(-1, x);
  double lowest = first, highest = -1e308, second = -1e308;
  double sides = 0, top_side = -1e308, corners = 0, top_corner = -1e308;
  GD_ROLLED
  for (int n = 0; n < 9; ++n) {
    if (n == 4) continue;
    const double near = at(n / 3 - 1, x + n % 3 - 1);
    second = maximum(second, minimum(highest, near));
    if (second >= value - least) return kNoSpike;
    lowest = minimum(lowest, near), highest = maximum(highest, near);
    if (n % 2)
      sides += near, top_side = maximum(top_side, near);
    else
      corners += near, top_corner = maximum(top_corner, near);
  }
  const double ground = (corners - top_corner) / 3, height = value - ground;
  const bool alone = (sides - top_side) / 3 - ground < 0.1 * height;
  return alone && height > 3 * (second - lowest) ? kHotSpike : kSpike;
}

// Elements are rows. A spike is `hot_steps` of its sample's `steps` high. A row's `counts` are of
// strays and of nearly extreme values at each end, of hot spikes, and of all spikes.
GD_KERNEL void count_suspects(Span span, const double* planes, Groups groups,
                              const Summary* summaries, const double* steps, double hot_steps,
                              float* counts) {
  const Index height = groups.height, width = groups.width, depth = groups.runs * groups.layers;
  GD_EACH(row, span) {
    const Index y = row % height, sample = row / height / depth;
    const double* const plane = planes + groups.plane(sample, row / height % depth);
    const double low = summaries[sample].lowest(groups.layers),
                 high = summaries[sample].highest(groups.layers);
    const double least = hot_steps * steps[sample], range = high - low;
    const double *const here = plane + y * width,
                        *const above = plane + reflect_once(y - 1, height) * width,
                        *const below = plane + reflect_once(y + 1, height) * width;
    const auto at = [=](Index dy, Index x) {
      return plane[reflect_once(y + dy, height) * width + reflect_once(x, width)];
    };
    int found[6] = {};
    GD_ROLLED
    for (Index x = 0; x < width; ++x) {
      const double value = here[x], raised = value - least;
      const double top = maximum(above[x], below[x]), bottom = minimum(above[x], below[x]);
      // Most pixels are ruled out by the two beside them.
      const bool dark = (value == low) | ((value < low + 0.15 * range) & (top > low + 0.4 * range));
      const bool light =
          (value == high) | ((value > high - 0.15 * range) & (bottom < high - 0.4 * range));
      if (!(dark | light | (raised > bottom))) continue;
      int far = 0;
      GD_ROLLED
      for (int n = 0; n < 25; ++n) {
        if (!(dark | light) || n - far > 12) break;
        const double near = at(n / 5 - 2, x + n % 5 - 2);
        far += (dark ? near - low : high - near) > 0.4 * range;
      }
      found[0] += far >= 13 && value == low, found[1] += far >= 13 && dark && value != low;
      found[2] += far >= 13 && value == high, found[3] += far >= 13 && light && value != high;
      const Spike spike = spike_at(at, x, least);
      found[4] += spike == kHotSpike, found[5] += spike != kNoSpike;
    }
    GD_UNROLL
    for (int n = 0; n < 6; ++n) counts[6 * row + n] = found[n];
  }
}
