// Keeping a result within what a JPEG's coefficients allow. `operations/trained/jpeg.py`
// defines it. Each item has `layers` planes of `height` rows.
#pragma once
#include "portable.h"

constexpr int kJpegSide = 8, kJpegArea = kJpegSide * kJpegSide;

struct Bounds {
  float most[3][kJpegArea];  // of each component's coefficients
  float to_component[3][3], to_layer[3][3];
  Index components;
};

// `result` is the transpose of `weights` times `block`. Twice makes a transform of both axes.
GD_FN void transform_and_transpose(const float* weights, const float* block, float* result) {
  GD_ROLLED
  for (int i = 0; i < kJpegSide; ++i) {
    float sums[kJpegSide] = {};
    GD_ROLLED
    for (int k = 0; k < kJpegSide; ++k) {
      GD_UNROLL
      for (int x = 0; x < kJpegSide; ++x)
        sums[x] += weights[i * kJpegSide + k] * block[k * kJpegSide + x];
    }
    GD_UNROLL
    for (int x = 0; x < kJpegSide; ++x) result[x * kJpegSide + i] = sums[x];
  }
}

// Elements are each item's blocks in `rows` x `columns`, from the block at (`top`, `left`).
// `cosines` is the DCT, and then its transpose.
GD_KERNEL void bound_change(Span span, const Bounds* items, const float* cosines, Index layers,
                            Index height, Index width, Index top, Index left, Index rows,
                            Index columns, float* change) {
  GD_EACH(i, span) {
    const Index item = i / columns / rows, plane = height * width;
    const Index y = (top + i / columns % rows) * kJpegSide, x = (left + i % columns) * kJpegSide;
    const Bounds& bounds = items[item];
    float* const first = change + item * layers * plane + y * width + x;
    GD_ROLLED
    for (int component = 0; component < bounds.components; ++component) {
      float block[kJpegArea] = {}, halfway[kJpegArea];
      GD_ROLLED
      for (int line = 0; line < layers * kJpegSide; ++line) {
        const int layer = line / kJpegSide, row = line % kJpegSide;
        const float* const values = first + layer * plane + row * width;
        GD_UNROLL
        for (int n = 0; n < kJpegSide; ++n)
          block[row * kJpegSide + n] += bounds.to_component[component][layer] * values[n];
      }
      transform_and_transpose(cosines, block, halfway);
      transform_and_transpose(cosines, halfway, block);
      int exceeds = 0;
      GD_VECTOR
      for (int n = 0; n < kJpegArea; ++n) {
        const float most = bounds.most[component][n];
        block[n] -= minimum(maximum(block[n], -most), most);
        exceeds |= block[n] != 0;
      }
      if (!exceeds) continue;
      transform_and_transpose(cosines + kJpegArea, block, halfway);
      transform_and_transpose(cosines + kJpegArea, halfway, block);
      GD_ROLLED
      for (int line = 0; line < layers * kJpegSide; ++line) {
        const int layer = line / kJpegSide, row = line % kJpegSide;
        float* const values = first + layer * plane + row * width;
        GD_UNROLL
        for (int n = 0; n < kJpegSide; ++n)
          values[n] -= bounds.to_layer[layer][component] * block[row * kJpegSide + n];
      }
    }
  }
}
