// Sums of planes for a series. `operations/series/definition.py` defines each kernel.
//
// Arrays are stacks of planes. A frame has `slices * channels` of them, and a map of it has one for
// each slice. A window holds the same for each of its frames, and a flow has two planes for a map.
#pragma once
#include "../cells.h"

// One plane's size, and how planes are grouped.
struct Planes {
  Index height, width, channels, slices;

  GD_FN Index area() const { return height * width; }
  GD_FN Index layers() const { return slices * channels; }
};

GD_FN Index covering(Index size, Index side) { return (size + side - 1) / side; }
GD_FN float unit_range(float x) { return minimum(maximum(x, 0.0f), 1.0f); }

// Elements are the target's values.
GD_KERNEL void weighted_sum(Span span, double a, const float* x, double b, const float* y,
                            float* sum) {
  const float first = a, second = b;
  GD_EACH(i, span) sum[i] = first * x[i] + second * y[i];
}

GD_KERNEL void product(Span span, const float* a, const float* b, float* __restrict__ result) {
  GD_EACH(i, span) result[i] = a[i] * b[i];
}

// Elements are the means of 2 x 2 values, and of each slice's channels.
GD_KERNEL void shrink(Span span, Planes p, const float* planes, float* __restrict__ means) {
  const Index rows = covering(p.height, 2), columns = covering(p.width, 2);
  for_each_row(span, columns, [&](Index row, Span part) {
    const Index y = 2 * (row % rows), whole = minimum(part.end, p.width / 2);
    const float share = 0.25f / p.channels;
    float* const out = means + row * columns;
    for (Index x = part.begin; x < part.end; ++x) out[x] = 0;
    for (Index c = 0; c < p.channels; ++c) {
      const float* const top = planes + (row / rows * p.channels + c) * p.area() + y * p.width;
      const float* const bottom = top + (y + 1 < p.height ? p.width : 0);
      for (Index x = part.begin; x < whole; ++x)
        out[x] += share * (top[2 * x] + top[2 * x + 1] + bottom[2 * x] + bottom[2 * x + 1]);
      if (whole < part.end) out[whole] += 2 * share * (top[2 * whole] + bottom[2 * whole]);
    }
  });
}

// Elements are cells. `profile` has a factor on the noise for each slice.
GD_KERNEL void noise_variance(Span span, Planes p, const NoiseMap* noise, const float* profile,
                              const float* brightness, float* __restrict__ variance) {
  for_each_row(span, p.width, [&](Index row, Span part) {
    const NoiseMap& map = *noise;
    const float down = minimum((2 * (row % p.height) + 1) * map.nodes_per_pixel[0], kNodes - 1.0f);
    const int node = minimum(int(down), kNodes - 2);
    float line[kNodes], curve[kKnots];
    GD_UNROLL
    for (int k = 0; k < kNodes; ++k) {
      const float* const above = map.places + node * kNodes + k;
      line[k] = profile[row / p.height] * (*above + (above[kNodes] - *above) * (down - node));
    }
    GD_UNROLL
    for (int k = 0; k < kKnots; ++k) curve[k] = map.curve[k];
    const float darkest = map.darkest, inverse_span = map.inverse_span,
                step = map.nodes_per_pixel[1];
    const Index at = row * p.width;
    for (int x = part.begin; x < int(part.end); ++x) {
      const float knot = sqrtf(maximum((brightness[at + x] - darkest) * inverse_span, 0.0f));
      variance[at + x] =
          square(interpolate(curve, knot * (kKnots - 1)) * interpolate(line, (2 * x + 1) * step));
    }
  });
}
