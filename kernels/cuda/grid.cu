// Running the stencils of `stencils.h` and `tensor.h`, one thread a pixel.
#include "../tensor.h"

template <class T> struct NumberAccess {
  using Number = T;
  using Value = T;
  static GD_FN T read(const T* at) { return *at; }
  static GD_FN void write(T* at, T value) { *at = value; }
};

template <class Stencil, class T, int Axes>
__global__ void __launch_bounds__(128, 1)
    stencil(Span span, Grid grid, Terms terms, const T* source, const T* guide, T* target) {
  Pixel<NumberAccess<T>, Axes> pixel(grid, terms, source, guide, target);
  GD_EACH(i, span) {
    const Index row = i / grid.shape[2];
    pixel.move(grid, row / grid.shape[1], row % grid.shape[1], i % grid.shape[2]);
    Stencil::apply(pixel);
  }
}
