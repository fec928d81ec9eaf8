// What changes between two frames, and what they share, in three bands of detail.
#pragma once
#include "motion.h"

constexpr int kBands = 3;
constexpr int kLikenessSide = 2 * kFlowSide;  // in cells

// Splits a block into what its cells add to their squares of 2 x 2, what those add to its mean,
// and that mean.
struct Haar {
  Pack<4> cells[4], squares;
  float mean;

  GD_FN Haar(const float* corner, Index pitch) {
    GD_UNROLL
    for (int n = 0; n < 4; ++n) cells[n] = fetch<4>(corner + n * pitch);
    const Pack<4> top = cells[0] + cells[1], bottom = cells[2] + cells[3];
    squares = (Pack<4>{top[0], top[2], bottom[0], bottom[2]} +
               Pack<4>{top[1], top[3], bottom[1], bottom[3]}) *
              0.25f;
    GD_UNROLL
    for (int n = 0; n < 4; ++n) {
      const float left = squares[n & 2], right = squares[n | 1];
      cells[n] -= Pack<4>{left, left, right, right};
    }
    mean = total(squares) * 0.25f, squares = squares - mean;
  }
};

// Elements are the blocks of a window's cells. Each gets two means for each band.
GD_KERNEL void band_energies(Span span, Planes p, const float* cells, const float* surroundings,
                             const float* differences, const float* own_variance,
                             const float* variances, float* __restrict__ energies) {
  for_each_patch(span, p, kFlowSide, [&](const Patch& block) {
    const Index corner = block.y * p.width + block.x;
    Pack<4> fine[2] = {}, middle[2] = {}, variance = {};
    float broad[2] = {};
    GD_ROLLED
    for (Index c = 0; c < p.channels; ++c) {
      const Index layer = block.slice * p.channels + c;
      const Haar own(cells + layer * p.area() + corner, p.width);
      const Haar change(differences + (block.map * p.channels + c) * p.area() + corner, p.width);
      const auto add = [](auto(&sums)[2], auto detail, auto difference) {
        sums[0] += difference * difference, sums[1] += detail * (detail + difference);
      };
      GD_UNROLL
      for (int n = 0; n < 4; ++n) add(fine, own.cells[n], change.cells[n]);
      add(middle, own.squares, change.squares);
      add(broad, own.mean - surroundings[layer * block.count + block.index], change.mean);
    }
    GD_UNROLL
    for (int n = 0; n < 4; ++n) {
      variance += fetch<4>(own_variance + block.slice * p.area() + corner + n * p.width) +
                  fetch<4>(variances + block.map * p.area() + corner + n * p.width);
    }
    const float inverse = 32 / (total(variance) * p.channels);
    GD_UNROLL
    for (int n = 0; n < 2; ++n) {
      energies[block.at(n, 2 * kBands)] = inverse * total(fine[n]) * (1.0f / 16);
      energies[block.at(2 + n, 2 * kBands)] = inverse * total(middle[n]) * 0.25f;
      energies[block.at(4 + n, 2 * kBands)] = inverse * broad[n];
    }
  });
}

// For each band: the change that noise gives it, and its weight. The `least` part of that noise
// always counts as shared.
struct Likeness {
  float noise[kBands], weights[kBands], least;
};

// Elements are the values of a window's coarse maps, with `count` in a map.
GD_KERNEL void unlikeness(Span span, Index count, Likeness limits, const float* energies,
                          float* __restrict__ sizes) {
  for_each_row(span, count, [&](Index map, Span part) {
    for (Index i = part.begin; i < part.end; ++i) {
      float sum = 0;
      GD_UNROLL
      for (int band = 0; band < kBands; ++band) {
        const float* const pair = energies + 2 * (map * kBands + band) * count + i;
        const float change = maximum(pair[0] - limits.noise[band], 0.0f);
        const float shared = maximum(2 * pair[count], 0.0f) + limits.least * limits.noise[band];
        sum += square(minimum(limits.weights[band] * change / shared, 1e4f));
      }
      sizes[map * count + i] = sum;
    }
  });
}

// The values of a coarse map for one row of a window's cells. Each serves `kLikenessSide` of them.
GD_FN const float* coarse_row(const float* maps, const Planes& p, Index row) {
  const Index rows = covering(p.height, kLikenessSide), columns = covering(p.width, kLikenessSide);
  return maps + (row / p.height * rows + row % p.height / kLikenessSide) * columns;
}
