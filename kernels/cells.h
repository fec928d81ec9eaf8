// Between images and the cells that the trained stages work on.
// `operations/trained/definition.py` defines and explains each kernel.
#pragma once
#include "trained.h"

constexpr int kKnots = GD_KNOTS, kNodes = GD_NODES;

// The noise of one item: its curve over brightness, and its map. The last three serve `exposure.h`.
struct NoiseMap {
  float darkest, inverse_span, curve[kKnots];
  float corner[2], nodes_per_pixel[2], places[kNodes * kNodes];
  float most_change, origin, black, light_share;
};

// Row i of the rotation from Channels to luma and chroma.
template <int Channels> GD_FN constexpr float opponent(int i, int j) {
  if (Channels == 1) return 1;
  return i == 0 ? 0.57735027f : i == 1 ? (1 - j) * 0.70710678f : (j == 1 ? -2 : 1) * 0.40824829f;
}

// Linear interpolation, as a sum of ramps. It needs no indexing, so it is vectorised.
template <int Count> GD_FN float interpolate(const float (&values)[Count], float at) {
  float sum = values[0];
  GD_UNROLL
  for (int k = 1; k < Count; ++k) {
    sum += (values[k] - values[k - 1]) * minimum(maximum(at - (k - 1), 0.0f), 1.0f);
  }
  return sum;
}

// Calls `use(z, y, columns)` on the rows of the part of the grid to compute.
template <class Use> GD_FN void for_each_cell_row(Span span, const Cells& grid, Use use) {
  const Index rows = grid.end[1] - grid.begin[1], left = grid.begin[2];
  for_each_row(span, grid.end[2] - left, [&](Index row, Span part) {
    use(grid.begin[0] + row / rows, grid.begin[1] + row % rows,
        Span{left + part.begin, left + part.end});
  });
}

// Elements are the pixels of `half`, whose rows are `width` long.
GD_KERNEL void halve(Span span, const float* image, Index width, float* __restrict__ half) {
  for_each_row(span, width, [&](Index row, Span part) {
    const float *const top = image + 4 * row * width, *const bottom = top + 2 * width;
    for (Index x = part.begin; x < part.end; ++x) {
      half[row * width + x] = (top[2 * x] + top[2 * x + 1] + bottom[2 * x] + bottom[2 * x + 1]) / 4;
    }
  });
}

template <int Channels>
GD_FN void fold_row(const Cells& grid, Index z, Index y, Span part, const float* image,
                    const float* coarse, float* noisy, float* cells) {
  const Index width = 2 * grid.columns, area = 2 * grid.rows * width, pitch = grid.pitch;
  const Index row = grid.row(z, y, 4 * Channels);
  GD_ROLLED
  for (int half = 0; half < 2; ++half) {
    const float* const pixels = image + z * Channels * area + (2 * y + half) * width;
    float* const fresh = noisy + row + 2 * half * pitch;
    GD_INDEPENDENT
    for (Index x = part.begin; x < part.end; ++x) {
      float values[Channels][2];
      GD_UNROLL
      for (int k = 0; k < 2 * Channels; ++k)
        values[k / 2][k % 2] = pixels[k / 2 * area + 2 * x + k % 2];
      GD_UNROLL
      for (int k = 0; k < 2 * Channels; ++k) {
        float sum = opponent<Channels>(k / 2, 0) * values[0][k % 2];
        GD_UNROLL
        for (int c = 1; c < Channels; ++c) sum += opponent<Channels>(k / 2, c) * values[c][k % 2];
        fresh[(k / 2 * 4 + k % 2) * pitch + x] = sum;
      }
    }
  }
  GD_ROLLED
  for (int plane = 0; plane < 4 * Channels; plane += 2) {
    const int c = plane / 4;
    const float* const fresh = noisy + row + plane * pitch;
    float* const u = cells + row + plane * pitch;
    if (grid.states_in != kCoarseStates) {
      GD_INDEPENDENT
      for (Index x = part.begin; x < part.end; ++x)
        u[x] = fresh[x], u[pitch + x] = fresh[pitch + x];
      continue;
    }
    // A cell is one pixel of the coarser level, and takes on that pixel's change.
    const float* const change =
        coarse + grid.coarse_row(z, y, 4 * Channels) + (4 * c + y % 2 * 2) * grid.coarse_pitch;
    const float* const of_odd = change + grid.coarse_pitch;
    const auto add = [=](Index x, float step) {
      u[x] = fresh[x] + step;
      u[pitch + x] = fresh[pitch + x] + step;
    };
    if (part.begin % 2) add(part.begin, of_odd[part.begin / 2]);
    GD_INDEPENDENT
    for (Index pair = (part.begin + 1) / 2; pair < part.end / 2; ++pair) {
      add(2 * pair, change[pair]);
      add(2 * pair + 1, of_odd[pair]);
    }
    if (part.end % 2) add(part.end - 1, change[part.end / 2]);
  }
}

// Elements are cells, of `side` pixels a side. `coarse` holds the change that the last level made.
// `profile` has a factor on the noise for each slice.
GD_KERNEL void fold(Span span, Cells grid, Index channels, const float* image, const float* coarse,
                    const NoiseMap* maps, const float* profile, Index side, float* noisy,
                    float* cells, float* inverse_noise) {
  for_each_cell_row(span, grid, [&](Index z, Index y, Span part) {
    if (channels == 1) {
      fold_row<1>(grid, z, y, part, image, coarse, noisy, cells);
    } else {
      fold_row<3>(grid, z, y, part, image, coarse, noisy, cells);
    }
    const NoiseMap& map = maps[z / grid.depth];
    const float down =
        minimum((map.corner[0] + (y + 0.5f) * side) * map.nodes_per_pixel[0], kNodes - 1.0f);
    const int node = minimum(int(down), kNodes - 2);
    float line[kNodes];
    GD_UNROLL
    for (int k = 0; k < kNodes; ++k) {
      const float* const above = map.places + node * kNodes + k;
      line[k] = profile[z] * (*above + (above[kNodes] - *above) * (down - node));
    }
    const float* const luma = cells + grid.row(z, y, 4 * channels);
    float* const out = inverse_noise + grid.row(z, y, 1);
    const float scale = channels == 1 ? 0.25f : 0.25f * opponent<3>(0, 0);
    const float darkest = map.darkest, inverse_span = map.inverse_span;
    const float first_cell = map.corner[1] / side + 0.5f,
                nodes_per_cell = map.nodes_per_pixel[1] * side;
    float curve[kKnots];
    GD_UNROLL
    for (int k = 0; k < kKnots; ++k) curve[k] = map.curve[k];
    const Index pitch = grid.pitch;
    GD_INDEPENDENT
    for (int x = part.begin; x < int(part.end); ++x) {
      const float sum = luma[x] + luma[pitch + x] + luma[2 * pitch + x] + luma[3 * pitch + x];
      const float knot = sqrtf(maximum((sum * scale - darkest) * inverse_span, 0.0f));
      const float across = (first_cell + x) * nodes_per_cell;
      out[x] = 1 / (interpolate(curve, knot * (kKnots - 1)) * interpolate(line, across));
    }
  });
}

// Elements are cells. Their noise is given, in place of what `fold` found.
GD_KERNEL void given_noise(Span span, Cells grid, const float* variance,
                           float* __restrict__ inverse_noise) {
  for_each_cell_row(span, grid, [&](Index z, Index y, Span part) {
    for (Index x = part.begin; x < part.end; ++x)
      inverse_noise[grid.row(z, y, 1) + x] =
          1 / sqrtf(variance[(z * grid.rows + y) * grid.columns + x]);
  });
}

// Elements are cells. Turns their change into that of the image's pixels, which is no more than
// the noise can explain.
GD_KERNEL void unfold(Span span, Cells grid, Index channels, const float* cells,
                      const NoiseMap* maps, const float* inverse_noise, float* image) {
  const Index width = 2 * grid.columns, area = 2 * grid.rows * width, pitch = grid.pitch;
  for_each_cell_row(span, grid, [&](Index z, Index y, Span part) {
    const float deviations = maps[z / grid.depth].most_change;
    const float* const inverse = inverse_noise + grid.row(z, y, 1);
    const auto limited = [=](float change, Index x) {
      const float most = deviations / inverse[x];
      return change > most ? most : change < -most ? -most : change;
    };
    GD_ROLLED
    for (int half = 0; half < 2; ++half) {
      const float* const u = cells + grid.row(z, y, 4 * channels) + 2 * half * pitch;
      float* const out = image + z * channels * area + (2 * y + half) * width;
      if (channels == 1) {
        GD_INDEPENDENT
        for (Index x = part.begin; x < part.end; ++x)
          out[2 * x] = limited(u[x], x), out[2 * x + 1] = limited(u[pitch + x], x);
        continue;
      }
      GD_INDEPENDENT
      for (Index x = part.begin; x < part.end; ++x) {
        GD_UNROLL
        for (int side = 0; side < 2; ++side) {
          const float* const at = u + side * pitch + x;
          const float luma = *at, red = at[4 * pitch], green = at[8 * pitch];
          GD_UNROLL
          for (int c = 0; c < 3; ++c) {
            out[c * area + 2 * x + side] = limited(
                opponent<3>(0, c) * luma + opponent<3>(1, c) * red + opponent<3>(2, c) * green, x);
          }
        }
      }
    }
  });
}
