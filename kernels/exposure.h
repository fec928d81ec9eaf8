// Putting back the light that a tone curve took from a noisy picture.
// `operations/trained/definition.py` defines it. Each item has `layers` planes of `height` rows.
#pragma once
#include "cells.h"

constexpr int kLightSide = 8;
constexpr float kClippedNoise = 2;  // `CLIPPED_NOISE` in the definition

// Elements are blocks. Each gets the mean of the light that `change` removes.
GD_KERNEL void removed_light(Span span, const NoiseMap* maps, Index layers, Index height,
                             Index width, const float* image, const float* change, float* light) {
  const Index columns = width / kLightSide;
  for_each_row(span, columns, [&](Index row, Span part) {
    const float origin = maps[row * kLightSide / height / layers].origin;
    for (Index x = part.begin; x < part.end; ++x) {
      float sums[kLightSide] = {}, sum = 0;
      GD_ROLLED
      for (Index y = row * kLightSide; y < (row + 1) * kLightSide; ++y) {
        const Index at = y * width + x * kLightSide;
        GD_UNROLL
        for (int n = 0; n < kLightSide; ++n)
          sums[n] -= change[at + n] * (2 * (image[at + n] - origin) + change[at + n]);
      }
      GD_UNROLL
      for (int n = 0; n < kLightSide; ++n) sum += sums[n];
      light[row * columns + x] = sum / (kLightSide * kLightSide);
    }
  });
}

// Elements are blocks.
GD_KERNEL void spread_light(Span span, Index rows, Index columns, const float* light,
                            float* spread) {
  for_each_row(span, columns, [&](Index row, Span part) {
    const Index y = row % rows;
    for (Index x = part.begin; x < part.end; ++x) {
      const auto along = [=](Index down) {
        const float* const line = light + (row - y + clamp(down, rows)) * columns;
        return line[clamp(x - 1, columns)] + 2 * line[x] + line[clamp(x + 1, columns)];
      };
      spread[row * columns + x] = (along(y - 1) + 2 * along(y) + along(y + 1)) / 16;
    }
  });
}

// Elements are the runs of a block's width in each row of pixels.
GD_KERNEL void restore_light(Span span, const NoiseMap* maps, Index layers, Index height,
                             Index width, const float* image, const float* light,
                             float* __restrict__ change) {
  const Index rows = height / kLightSide, columns = width / kLightSide;
  for_each_row(span, columns, [&](Index row, Span part) {
    const NoiseMap& map = maps[row / height / layers];
    const float origin = map.origin, black = map.black, share = map.light_share;
    if (share == 0) return;
    const Index shifted = row % height + kLightSide / 2, next = shifted / kLightSide;
    const float* const above = light + (row / height * rows + clamp(next - 1, rows)) * columns;
    const float* const below = light + (row / height * rows + clamp(next, rows)) * columns;
    const float down = (shifted % kLightSide + 0.5f) / kLightSide;
    const auto between = [=](Index x) { return above[x] + (below[x] - above[x]) * down; };
    for (Index x = part.begin; x < part.end; ++x) {
      const float here = between(x), left = between(clamp(x - 1, columns)) - here;
      const float right = between(clamp(x + 1, columns)) - here;
      const Index at = row * width + x * kLightSide;
      GD_INDEPENDENT
      for (int n = 0; n < kLightSide; ++n) {
        const float across = (n + 0.5f) / kLightSide - 0.5f, before = image[at + n] - origin;
        const float removed = here + across * (across < 0 ? -left : right);
        const float all_clipped = kClippedNoise * square(image[at + n] + change[at + n] - black);
        const float clipped = minimum(maximum(removed, 0.0f) / (all_clipped + 1e-6f), 1.0f);
        const float added = share * removed * (1 - clipped);
        change[at + n] = sqrtf(maximum(square(before + change[at + n]) + added, 0.0f)) - before;
      }
    }
  });
}
