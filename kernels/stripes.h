// Removing stripes, and filling dead lines. `operations/stripes.py` defines it.
#pragma once
#include "pixels.h"

constexpr int kMostExactValues = 16;

struct StripeTerms {
  Index rows;    // whether the stripes lie along rows, and not along columns
  Index nodes;   // along a line
  Index period;  // of the colours, across the lines
  Index reach;   // how far away a dead line's live neighbour may be
  double unit;
  double exact[kMostExactValues];  // NaN where there is none
};

// Elements are the pixels of (channels, slices, y, x). For each plane, `corrections` has a slope
// and then a shift at each node of each line, and `dead` a flag for each line.
GD_KERNEL void destripe(Span span, const char* source, Layout from, char* target, Layout to,
                        StripeTerms terms, const float* corrections, const float* places,
                        const unsigned char* dead) {
  const Index height = from.shape[kY], width = from.shape[kX];
  const Index lines = terms.rows ? height : width;
  const Index across = from.stride[terms.rows ? kY : kX];
  for_each_row(span, width, [&](Index row, Span part) {
    const Index plane = row / height, y = row % height;
    const Index c = plane / from.shape[kZ], z = plane % from.shape[kZ];
    const float* const slopes = corrections + 2 * plane * terms.nodes * lines;
    const float* const shifts = slopes + terms.nodes * lines;
    const unsigned char* const is_dead = dead + plane * lines;
    for (Index x = part.begin; x < part.end; ++x) {
      const Index line = terms.rows ? y : x;
      const float place = places[terms.rows ? x : y];
      const Index lower = Index(place), upper = minimum(lower + 1, terms.nodes - 1);
      const char* const own = source + from.offset(c, z, y, x);
      // The value on another line without its stripe, or NaN if it is exact or missing.
      const auto corrected = [&](Index other) {
        const double value = read_pixel<double>(own + (other - line) * across, from.type);
        const auto between = [&](const float* at) {
          const float first = at[lower * lines + other];
          return double(first + (at[upper * lines + other] - first) * (place - lower));
        };
        GD_UNROLL
        for (int n = 0; n < kMostExactValues; ++n) {
          if (terms.exact[n] != terms.exact[n]) break;
          if (value == terms.exact[n]) return terms.exact[kMostExactValues - 1];
        }
        return value + value * between(slopes) + terms.unit * between(shifts);
      };
      const double value = read_pixel<double>(own, from.type);
      double result = 0, total = 0;
      const int last = is_dead[line] ? 1 : -1;
      GD_ROLLED
      for (int side = -1; side <= last; side += 2) {
        Index distance = 0, other = line;
        while (other >= 0 && other < lines && is_dead[other] && distance <= terms.reach)
          distance += terms.period, other += side * terms.period;
        if (other < 0 || other >= lines || distance > terms.reach) continue;
        const double found = corrected(other), weight = distance ? 1.0 / distance : 1.0;
        if (found == found) result += weight * found, total += weight;
      }
      if (is_dead[line]) result /= total;
      write_pixel(target + to.offset(c, z, y, x), to.type,
                  total && value == value ? result : value);
    }
  });
}
