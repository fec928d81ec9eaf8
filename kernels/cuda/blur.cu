// One pass of a separable blur of planes.
#include "../portable.h"

// Elements are the values. The axis has `size` of them, `step` apart. There are `2 * reach + 1`
// taps.
GD_KERNEL void blur_along(Span span, Index size, Index step, const float* taps, Index reach,
                          const float* planes, float* __restrict__ blurred) {
  GD_EACH(i, span) {
    const Index at = i / step % size;
    float sum = 0;
    for (Index n = -reach; n <= reach; ++n)
      sum += taps[n + reach] * planes[i + (reflect(at + n, size) - at) * step];
    blurred[i] = sum;
  }
}
