// A quick look for specks and hot pixels in a sample. `gpudiff/noise/suspects.py` reads the counts.
#pragma once
#include "sample.h"

enum Spike { kNoSpike, kSpike, kHotSpike };

// As `find_spikes` and `Spikes.hot` in `operations/trained/repair.py` have it.
template <class T, class At> GD_FN Spike spike_at(const At& at, Index x, T least) {
  const T infinity = same_bits<float>(0x7f800000);
  const T value = at(0, x), first = at(-1, x);
  T lowest = first, highest = -infinity, second = -infinity;
  T sides = 0, top_side = -infinity, corners = 0, top_corner = -infinity;
  GD_ROLLED
  for (int n = 0; n < 9; ++n) {
    if (n == 4) continue;
    const T near = at(n / 3 - 1, x + n % 3 - 1);
    second = maximum(second, minimum(highest, near));
    if (second >= value - least) return kNoSpike;
    lowest = minimum(lowest, near), highest = maximum(highest, near);
    if (n % 2)
      sides += near, top_side = maximum(top_side, near);
    else
      corners += near, top_corner = maximum(top_corner, near);
  }
  const T ground = (corners - top_corner) / 3, height = value - ground;
  const bool alone = (sides - top_side) / 3 - ground < T(0.1) * height;
  return alone && height > 3 * (second - lowest) ? kHotSpike : kSpike;
}

// A sample's lowest and highest values, and the least height of a spike.
template <class T> struct Extremes {
  T low, high, spike;
};

enum Mark { kDark = 1, kLight = 2, kRaised = 4 };

// Elements are the `parts` of each row. Their `counts` are of strays and of nearly extreme values
// at each end, of hot spikes, and of all spikes.
template <class T>
GD_FN void count_in_rows(Span span, const T* planes, const Groups& groups, Index parts,
                         const Extremes<T>* extremes, float* counts) {
  const Index height = groups.height, width = groups.width, depth = groups.runs * groups.layers;
  GD_EACH(i, span) {
    const Index row = i / parts, y = row % height, sample = row / height / depth;
    const T* const plane = planes + groups.plane(sample, row / height % depth);
    const T low = extremes[sample].low, high = extremes[sample].high,
            least = extremes[sample].spike;
    const T nearly = T(0.15) * (high - low), distant = T(0.4) * (high - low);
    const T *const here = plane + y * width,
                   *const above = plane + reflect_once(y - 1, height) * width,
                   *const below = plane + reflect_once(y + 1, height) * width;
    const auto at = [=](Index dy, Index x) {
      return plane[reflect_once(y + dy, height) * width + reflect_once(x, width)];
    };
    int found[6] = {};
    GD_ROLLED
    for (Index x = i % parts * width / parts, end = (i % parts + 1) * width / parts; x < end;) {
      // Most pixels are ruled out by the two beside them.
      const int count = minimum(end - x, kRunLength);
      int marks[kRunLength];
      GD_VECTOR
      for (int n = 0; n < count; ++n) {
        const T value = here[x + n], up = above[x + n], down = below[x + n];
        const T top = maximum(up, down), bottom = minimum(up, down);
        const bool dark = (value == low) | ((value < low + nearly) & (top > low + distant));
        const bool light = (value == high) | ((value > high - nearly) & (bottom < high - distant));
        marks[n] = dark * kDark | light * kLight | (value - least > bottom) * kRaised;
      }
      GD_ROLLED
      for (int k = 0; k < count; ++k, ++x) {
        if (!marks[k]) continue;
        const T value = here[x];
        const bool dark = marks[k] & kDark, light = marks[k] & kLight;
        int far = 0;
        GD_ROLLED
        for (int n = 0; n < 25; ++n) {
          if (!(dark | light) || n - far > 12) break;
          const T near = at(n / 5 - 2, x + n % 5 - 2);
          far += (dark ? near - low : high - near) > distant;
        }
        found[0] += far >= 13 && value == low, found[1] += far >= 13 && dark && value != low;
        found[2] += far >= 13 && value == high, found[3] += far >= 13 && light && value != high;
        const Spike spike = spike_at(at, x, least);
        found[4] += spike == kHotSpike, found[5] += spike != kNoSpike;
      }
    }
    GD_UNROLL
    for (int n = 0; n < 6; ++n) counts[6 * i + n] = found[n];
  }
}
