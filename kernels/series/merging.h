// Averaging aligned frames where they agree, and using the background of a still scene.
#pragma once
#include "likeness.h"

constexpr int kBlockSide = 2 * kFlowSide;  // in pixels

// How many of a block's rows are read at once. A GPU's thread has no registers for more.
#ifdef __CUDACC__
constexpr int kStrip = 2;
#else
constexpr int kStrip = kBlockSide;
#endif

// Elements are the blocks of a window of frames. Each cell gets the mean of its differences from
// the own frame, for each channel, and their mean square.
GD_KERNEL void cell_differences(Span span, Planes p, const float* own, const float* window,
                                const float* flow, float* __restrict__ differences,
                                float* __restrict__ squares) {
  const Index cells = p.area() / 4, pitch = p.width / 2;
  for_each_patch(span, p, kBlockSide, [&](const Patch& block) {
    const Moved<kBlockSide> moved(2 * flow[block.at(0, 2)], 2 * flow[block.at(1, 2)]);
    GD_ROLLED
    for (Index y = block.y; y < block.y + kBlockSide; y += kStrip) {
      const Index cell = y / 2 * pitch + block.x / 2;
      Pack<kFlowSide> sums[kStrip / 2] = {};
      GD_ROLLED
      for (Index c = 0; c < p.channels; ++c) {
        const Index layer = block.map * p.channels + c;
        const float* const corner =
            own + (block.slice * p.channels + c) * p.area() + y * p.width + block.x;
        Pack<kBlockSide> rows[kStrip];
        moved.read(p, window + layer * p.area(), y, block.x, rows);
        GD_UNROLL
        for (int n = 0; n < kStrip; ++n) rows[n] -= fetch<kBlockSide>(corner + n * p.width);
        GD_UNROLL
        for (int n = 0; n < kStrip / 2; ++n) {
          const Pack<kFlowSide> mean = pair_sums(rows[2 * n] + rows[2 * n + 1]) * 0.25f;
          put<kFlowSide>(differences + layer * cells + cell + n * pitch, mean);
          sums[n] += mean * mean;
        }
      }
      GD_UNROLL
      for (int n = 0; n < kStrip / 2; ++n)
        put<kFlowSide>(squares + block.map * cells + cell + n * pitch,
                       sums[n] * (1.0f / p.channels));
    }
  });
}

// What noise alone may explain, and the weights of what is left, all in units of a pixel's
// variance.
struct Tolerance {
  float fine, broad, fine_weight, broad_weight;
};

// Elements are the cells of a window's maps.
GD_KERNEL void conductance_in_time(Span span, Planes p, Tolerance tolerance, const float* votes,
                                   const float* own_variance, const float* variances,
                                   const float* squares, const float* differences,
                                   const float* unlike, float* __restrict__ weights) {
  for_each_row(span, p.width, [&](Index row, Span part) {
    const Index map = row / p.height, y = row % p.height, at = row * p.width;
    const float* const own = own_variance + map % p.slices * p.area() + y * p.width;
    const float* const coarse = coarse_row(unlike, p, row);
    const float vote = votes[map / p.slices], share = 1.0f / p.channels;
    float* const out = weights + at;
    for (Index x = part.begin; x < part.end; ++x) out[x] = 0;
    for (Index c = 0; c < p.channels; ++c) {
      const float* const broad = differences + (map * p.channels + c) * p.area() + y * p.width;
      for (Index x = part.begin; x < part.end; ++x) out[x] += share * square(broad[x]);
    }
    for (Index x = part.begin; x < part.end; ++x) {
      const float inverse = 2 / (own[x] + variances[at + x]);
      const float fine = maximum(squares[at + x] * inverse - tolerance.fine, 0.0f);
      const float broad = maximum(out[x] * inverse - tolerance.broad, 0.0f);
      out[x] = fine * tolerance.fine_weight + broad * tolerance.broad_weight;
    }
    for (unsigned x = part.begin; x < part.end; ++x) out[x] += coarse[x / kLikenessSide];
    for (Index x = part.begin; x < part.end; ++x)
      out[x] = vote / (1 + square(minimum(out[x], 1e9f)));
  });
}

// Elements are the blocks of one frame. Each cell also gets the share of the noise's variance that
// is left, and the weight of the frames that agree with it as they lie.
GD_KERNEL void merge_frames(Span span, Planes p, Index frames, const float* window,
                            const float* flow, const float* weights, float* __restrict__ merged,
                            float* __restrict__ left, float* __restrict__ unmoved) {
  const Index cells = p.area() / 4, pitch = p.width / 2;
  for_each_patch(span, p, kBlockSide, [&](const Patch& block) {
    GD_ROLLED
    for (Index y = block.y; y < block.y + kBlockSide; y += kStrip) {
      const Index cell = y / 2 * pitch + block.x / 2;
      Pack<kFlowSide> sums[kStrip / 2] = {}, squares[kStrip / 2] = {}, still[kStrip / 2] = {};
      GD_ROLLED
      for (Index map = block.map; map < frames * p.slices; map += p.slices) {
        const Index at = 2 * map * block.count + block.index;
        const float rest =
            unit_range(1 - 4 * (magnitude(flow[at]) + magnitude(flow[at + block.count])));
        GD_UNROLL
        for (int n = 0; n < kStrip / 2; ++n) {
          const Pack<kFlowSide> weight = fetch<kFlowSide>(weights + map * cells + cell + n * pitch);
          sums[n] += weight, squares[n] += weight * weight, still[n] += weight * rest;
        }
      }
      GD_UNROLL
      for (int n = 0; n < kStrip / 2; ++n) {
        const Index at = block.map * cells + cell + n * pitch;
        put<kFlowSide>(left + at, squares[n] / square(sums[n]));
        put<kFlowSide>(unmoved + at, still[n]);
      }
      GD_ROLLED
      for (Index c = 0; c < p.channels; ++c) {
        Pack<kBlockSide> weighted[kStrip] = {}, rows[kStrip];
        GD_ROLLED
        for (Index map = block.map; map < frames * p.slices; map += p.slices) {
          const Index at = 2 * map * block.count + block.index;
          const Moved<kBlockSide> moved(2 * flow[at], 2 * flow[at + block.count]);
          moved.read(p, window + (map * p.channels + c) * p.area(), y, block.x, rows);
          GD_UNROLL
          for (int n = 0; n < kStrip; ++n)
            weighted[n] +=
                rows[n] *
                each_twice(fetch<kFlowSide>(weights + map * cells + cell + n / 2 * pitch));
        }
        float* const out = merged + (block.map * p.channels + c) * p.area() + y * p.width + block.x;
        GD_UNROLL
        for (int n = 0; n < kStrip; ++n)
          put<kBlockSide>(out + n * p.width, weighted[n] / each_twice(sums[n / 2]));
      }
    }
  });
}

// Elements are the cells of a frame's maps. Each gets the mean square, over its channels, of a - b.
GD_KERNEL void squared_distance(Span span, Planes p, const float* a, const float* b,
                                float* __restrict__ squares) {
  for_each_row(span, p.area(), [&](Index map, Span part) {
    float* const out = squares + map * p.area();
    const float share = 1.0f / p.channels;
    for (Index i = part.begin; i < part.end; ++i) out[i] = 0;
    for (Index at = map * p.channels * p.area(); at < (map + 1) * p.channels * p.area();
         at += p.area())
      for (Index i = part.begin; i < part.end; ++i) out[i] += share * square(a[at + i] - b[at + i]);
  });
}

// How much detail noise alone gives a cell, and the weight of other frames that opens the gate.
struct Gate {
  float noise, open;
};

// Elements are cells.
GD_KERNEL void background_gate(Span span, Planes p, Gate limits, const float* detail,
                               const float* detail_left, const float* variance,
                               const float* unmoved, const float* unlike,
                               float* __restrict__ gate) {
  for_each_row(span, p.width, [&](Index row, Span part) {
    const float* const coarse = coarse_row(unlike, p, row);
    const Index at = row * p.width;
    for (unsigned x = part.begin; x < part.end; ++x) gate[at + x] = coarse[x / kLikenessSide];
    for (Index i = at + part.begin; i < at + part.end; ++i) {
      const float noise = limits.noise * variance[i];
      const float before = maximum(detail[i] - noise, 0.0f),
                  after = maximum(detail_left[i] - noise, 0.0f);
      gate[i] = unit_range(1.5f - after / (before + 0.5f * noise)) * unit_range(1.5f - gate[i]) *
                unit_range((unmoved[i] - 1) / limits.open);
    }
  });
}

// Elements are the values of a frame.
GD_KERNEL void add_gated(Span span, Planes p, const float* frame, double sign, const float* gate,
                         const float* detail, float* __restrict__ sum) {
  for_each_row(span, p.width, [&](Index row, Span part) {
    const float* const cells =
        gate + (row / p.height / p.channels * p.height + row % p.height) / 2 * (p.width / 2);
    const Index at = row * p.width;
    for (Index x = part.begin; x < part.end; ++x)
      sum[at + x] = frame[at + x] + float(sign) * cells[x / 2] * detail[at + x];
  });
}
