// Between a colour mosaic and the three channels that the trained stages see.
// `operations/trained/mosaic.py` defines it. Each item is one plane of `height` rows.
#pragma once
#include "portable.h"

constexpr int kMosaicSide = 5, kMosaicReach = kMosaicSide / 2;

// `colours` has each item's colours: for each of its rows a place in the table, then for each of
// its columns, and then the table itself.
struct Filters {
  const int *rows, *columns, *table;

  GD_FN Filters(const int* colours, Index item, Index height, Index width, Index table_size)
      : rows(colours + item * (height + width + table_size)),
        columns(rows + height),
        table(columns + width) {}

  GD_FN int operator()(Index y, Index x) const { return table[rows[y] + columns[x]]; }
};

GD_FN float mosaic_tap(int distance) {
  return distance == 0 ? 2.0f : distance * distance == 1 ? 1.0f : 1.0f / 32;
}

// Elements are the mosaics' pixels. One that is not finite is missing.
GD_KERNEL void demosaic(Span span, const int* colours, Index table_size, Index height, Index width,
                        const float* __restrict__ mosaics, float* __restrict__ channels) {
  for_each_row(span, width, [&](Index row, Span part) {
    const Index item = row / height, y = row % height;
    const Filters filters(colours, item, height, width, table_size);
    const float* const mosaic = mosaics + item * height * width;
    for (Index x = part.begin; x < part.end; ++x) {
      float sums[3] = {}, weights[3] = {};
      GD_UNROLL
      for (int n = 0; n < kMosaicSide * kMosaicSide; ++n) {
        const int dy = n / kMosaicSide - kMosaicReach, dx = n % kMosaicSide - kMosaicReach;
        if (y + dy < 0 || y + dy >= height || x + dx < 0 || x + dx >= width) continue;
        const float value = mosaic[(y + dy) * width + x + dx];
        if (value - value != 0) continue;
        const int colour = filters(y + dy, x + dx);
        GD_UNROLL
        for (int c = 0; c < 3; ++c) {
          const float weight = colour == c ? mosaic_tap(dy) * mosaic_tap(dx) : 0;
          sums[c] += weight * value;
          weights[c] += weight;
        }
      }
      GD_UNROLL
      for (int c = 0; c < 3; ++c) {
        channels[((3 * item + c) * height + y) * width + x] =
            c == filters(y, x) ? mosaic[y * width + x] : sums[c] / weights[c];
      }
    }
  });
}

// Elements are the mosaics' pixels.
GD_KERNEL void remosaic(Span span, const int* colours, Index table_size, Index height, Index width,
                        const float* __restrict__ channels, float* __restrict__ mosaics) {
  for_each_row(span, width, [&](Index row, Span part) {
    const Index item = row / height, y = row % height;
    const Filters filters(colours, item, height, width, table_size);
    for (Index x = part.begin; x < part.end; ++x)
      mosaics[row * width + x] = channels[((3 * item + filters(y, x)) * height + y) * width + x];
  });
}
