// Window filters on contiguous planes, one thread a pixel. The cache serves the overlap.
#include "../window.h"

template <class T, int Kind, int Size>
__global__ void __launch_bounds__(256)
    filter(Span span, const T* source, T* target, Index height, Index width, Window window) {
  const int size = Size ? Size : int(window.size), radius = size / 2;
  GD_EACH(i, span) {
    const Index x = i % width, y = i / width % height;
    const T* const plane = source + (i - y * width - x);
    const auto at = [&](int n) {
      const Index row = window.source(y + n / size - radius, height);
      const Index column = window.source(x + n % size - radius, width);
      return row < 0 || column < 0 ? T(0) : plane[row * width + column];
    };
    target[i] = reduce<Kind, Size, T, T>(at, window);
  }
}
