// All steps of speckle-reducing diffusion on one flat tile, in one call. A single step is too
// brief to be worth sharing among threads.
#pragma once
#include "grid.h"

// Repeats the edge pixels once on every side. The corners are never read.
template <class T> void surround(const Grid& grid, T* plane) {
  const Index height = grid.shape[1], width = grid.shape[2], pitch = grid.stride[1];
  T *first = plane + grid.first, *end = first + height * pitch;
  for (T* row = first; row < end; row += pitch) row[-1] = row[0], row[width] = row[width - 1];
  for (Index x = 0; x < width; ++x) first[x - pitch] = first[x], end[x] = end[x - pitch];
}

// `planes` holds the image, room for the next one, and room for the conductances. After n steps
// the result is in plane n % 2.
template <class P, class T = typename P::T>
void despeckle_tile(const Grid& grid, Terms terms, const double* variances, Index steps,
                    void* planes) {
  T *images = (T*)planes, *c = images + 2 * grid.plane;
  const Span rows{0, grid.shape[1]};
  for (Index n = 0; n < steps; ++n) {
    T *u = images + n % 2 * grid.plane, *next = images + (n + 1) % 2 * grid.plane;
    terms.threshold = variances[n];
    surround(grid, u), run_rows<SpeckleConductance, P>(rows, grid, terms, u, u, c);
    surround(grid, c), run_rows<SpeckleStep, P>(rows, grid, terms, u, c, next);
  }
}

template <class T> auto despeckler(bool missing) {
  return missing ? despeckle_tile<VectorPixel<T, 2>> : despeckle_tile<VectorPixel<T, 2, false>>;
}

GD_KERNEL void despeckle(Index type, Index missing, Grid grid, Terms terms, const double* variances,
                         Index steps, void* planes) {
  [[maybe_unused]] const FlushDenormals flush;
  const auto run = type == kF32 ? despeckler<float>(missing) : despeckler<double>(missing);
  run(grid, terms, variances, steps, planes);
}
