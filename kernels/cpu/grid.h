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

// `rows` counts through the grid's rows, slice after slice.
template <class Stencil, class T, int Axes>
void run_rows(Span rows, const Grid grid, const Terms& terms, const void* source, const void* guide,
              void* target) {
  Pixel<VectorAccess<T>, Axes> pixel(grid, terms, (const T*)source, (const T*)guide, (T*)target);
  for (Index row = rows.begin; row < rows.end; ++row) {
    pixel.move(grid, row / grid.shape[1], row % grid.shape[1], 0);
    for (; pixel.x < grid.shape[2]; pixel.x += kLanes<T>, pixel.at += kLanes<T>)
      Stencil::apply(pixel);
  }
}

template <class Stencil> auto variant(const Grid& grid, Index type) {
  if (type == kF32)
    return grid.axes == 2 ? run_rows<Stencil, float, 2> : run_rows<Stencil, float, 3>;
  return grid.axes == 2 ? run_rows<Stencil, double, 2> : run_rows<Stencil, double, 3>;
}

#define GD_EXPORT(Stencil)                                                                       \
  GD_KERNEL void run##Stencil(Span rows, Index type, Grid grid, Terms terms, const void* source, \
                              const void* guide, void* target) {                                 \
    [[maybe_unused]] const FlushDenormals flush;                                                 \
    variant<Stencil>(grid, type)(rows, grid, terms, source, guide, target);                      \
  }

GD_EXPORT(SpeckleConductance)
GD_EXPORT(SpeckleStep)
GD_EXPORT(GradientEnergy)
GD_EXPORT(GradientDiffusion)
GD_EXPORT(CurvatureDiffusion)
GD_EXPORT(CurvatureFlow)
GD_EXPORT(Blur)
GD_EXPORT(Structure)
GD_EXPORT(Diffusivities)
GD_EXPORT(OnCells)
GD_EXPORT(TensorStep)
