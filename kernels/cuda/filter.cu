// Window filters on contiguous planes, one thread a pixel. The cache serves the overlap.
#include "../window.h"

template <class T, int Kind, int Size>
__global__ void __launch_bounds__(256, 1)
    filter(Span span, const T* source, T* target, Index height, Index width, Window window) {
  const int size = Size ? Size : int(window.size), radius = size / 2;
  GD_EACH(i, span) {
    const Index x = i % width, y = i / width % height;
    const T* const plane = source + (i - y * width - x);
    const auto row = [&](int j) { return window.source(y + j - radius, height); };
    const auto column = [&](int j) { return window.source(x + j - radius, width); };
    Index rows[Size + 1], columns[Size + 1];
    GD_UNROLL
    for (int j = 0; j < Size; ++j) rows[j] = row(j), columns[j] = column(j);
    const auto at = [&](int n) {
      const Index down = Size ? rows[n / size] : row(n / size);
      const Index across = Size ? columns[n % size] : column(n % size);
      return down < 0 || across < 0 ? T(0) : plane[down * width + across];
    };
    target[i] = reduce<Kind, Size, T, T>(at, window);
  }
}
