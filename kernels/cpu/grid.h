// Running the stencils of `stencils.h` and `tensor.h` along rows, a vector of pixels at a time.
#pragma once
#include "simd.h"

#include "../tensor.h"

template <class T> struct VectorAccess {
  using Number = T;
  using Value = Vector<T>;
  static GD_FN Value read(const T* at) { return load(at); }
  static GD_FN void write(T* at, Value value) { store(at, value); }
};

template <class T, int Axes, bool Missing = true>
using VectorPixel = Pixel<VectorAccess<T>, Axes, Missing>;

// `rows` counts through the grid's rows, slice after slice.
template <class Stencil, class P, class T = typename P::T>
void run_rows(Span rows, const Grid grid, const Terms& terms, const void* source, const void* guide,
              void* target) {
  P pixel(grid, terms, (const T*)source, (const T*)guide, (T*)target);
  for (Index row = rows.begin; row < rows.end; ++row) {
    pixel.move(grid, row / grid.shape[1], row % grid.shape[1], 0);
    for (; pixel.x < grid.shape[2]; pixel.x += kLanes<T>, pixel.at += kLanes<T>)
      Stencil::apply(pixel);
  }
}

// Much of these stencils' work on a volume is looking for NaN, so they have a version that does
// not.
template <class Stencil>
constexpr bool kSkipsChecks =
    __is_same(Stencil, GradientDiffusion) || __is_same(Stencil, CurvatureDiffusion) ||
    __is_same(Stencil, CurvatureFlow);

template <class Stencil> auto variant(const Grid& grid, Index type, bool missing) {
  if constexpr (kSkipsChecks<Stencil>) {
    if (type == kF32 && grid.axes == 3 && !missing)
      return run_rows<Stencil, VectorPixel<float, 3, false>>;
  }
  if (type == kF32)
    return grid.axes == 2 ? run_rows<Stencil, VectorPixel<float, 2>>
                          : run_rows<Stencil, VectorPixel<float, 3>>;
  return grid.axes == 2 ? run_rows<Stencil, VectorPixel<double, 2>>
                        : run_rows<Stencil, VectorPixel<double, 3>>;
}

#define GD_EXPORT(Stencil)                                                                  \
  GD_KERNEL void run##Stencil(Span rows, Index type, Index missing, Grid grid, Terms terms, \
                              const void* source, const void* guide, void* target) {        \
    [[maybe_unused]] const FlushDenormals flush;                                            \
    variant<Stencil>(grid, type, missing)(rows, grid, terms, source, guide, target);        \
  }

GD_STENCILS(GD_EXPORT)
GD_TENSOR_STENCILS(GD_EXPORT)
