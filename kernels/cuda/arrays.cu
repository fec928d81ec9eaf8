// Kernels that move or inspect whole arrays.
#include "../pixels.h"

GD_KERNEL void convert(Span span, const char* source, Layout from, char* target, Layout to) {
  GD_EACH(i, span) {
    const char* const in = source + from.offset(i);
    char* const out = target + to.offset(i);
    if (from.type == to.type) {
      with_type(to.type,
                [=](auto stored) { *(decltype(stored)*)out = *(const decltype(stored)*)in; });
    } else {
      write_pixel(out, to.type, read_pixel<double>(in, from.type));
    }
  }
}

// Sets bit 0 of `found` if there is a NaN, and bit 1 if there is an infinity.
GD_KERNEL void survey(Span span, const char* source, Layout from, int* found) {
  int mine = 0;
  GD_EACH(i, span) {
    const double value = read_pixel<double>(source + from.offset(i), from.type);
    mine |= value != value ? 1 : magnitude(value) > 1.7976931348623157e308 ? 2 : 0;
  }
  if (mine) atomicOr(found, mine);
}

// Copies a sample of the source. `indices` lists what to take along each axis, one after another.
GD_KERNEL void gather(Span span, const char* source, Layout from, const Index* indices, Layout to,
                      double* sample) {
  GD_EACH(i, span) {
    Index rest = i, offset = 0, first = to.shape[0] + to.shape[1] + to.shape[2] + to.shape[3];
    GD_UNROLL
    for (int axis = kX; axis >= kChannel; --axis) {
      first -= to.shape[axis];
      offset += indices[first + rest % to.shape[axis]] * from.stride[axis];
      rest /= to.shape[axis];
    }
    const double value = read_pixel<double>(source + offset, from.type);
    sample[i] = value - value == 0 ? value : value - value;  // An infinity becomes NaN.
  }
}
