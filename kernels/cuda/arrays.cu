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
template <class T>
__global__ void gather(Span span, const char* source, Layout from, const Index* indices, Layout to,
                       T* sample) {
  GD_EACH(i, span) {
    Index rest = i, offset = 0, first = to.shape[0] + to.shape[1] + to.shape[2] + to.shape[3];
    GD_UNROLL
    for (int axis = kX; axis >= kChannel; --axis) {
      first -= to.shape[axis];
      offset += indices[first + rest % to.shape[axis]] * from.stride[axis];
      rest /= to.shape[axis];
    }
    const T value = read_pixel<T>(source + offset, from.type);
    sample[i] = value - value == 0 ? value : value - value;  // An infinity becomes NaN.
  }
}

// The next two follow `operations/validation.py`, and set its flags in `faults`.
GD_KERNEL void find_lost_values(Span span, const char* source, Layout from, const char* result,
                                Layout to, int* faults) {
  GD_EACH(i, span) {
    const double after = read_pixel<double>(result + to.offset(i), to.type);
    if (after - after == 0) continue;
    const double before = read_pixel<double>(source + from.offset(i), from.type);
    if (before - before == 0) atomicOr(faults, 1);
  }
}

// Elements are the `rows` x `columns` squares of each plane, which start `down` and `across` apart.
GD_KERNEL void find_moved_squares(Span span, const char* source, Layout from, const char* result,
                                  Layout to, Index height, Index rows, Index down, Index width,
                                  Index columns, Index across, double allowed, int* faults) {
  GD_EACH(i, span) {
    const Index plane = i / columns / rows, c = plane / from.shape[kZ], z = plane % from.shape[kZ];
    const Index top = i / columns % rows * down, left = i % columns * across;
    int raised = 0, lowered = 0;
    GD_ROLLED
    for (int n = 0; n < height * width; ++n) {
      const Index y = top + n / int(width), x = left + n % int(width);
      const double change = read_pixel<double>(result + to.offset(c, z, y, x), to.type) -
                            read_pixel<double>(source + from.offset(c, z, y, x), from.type);
      raised += change > allowed;
      lowered += change < -allowed;
    }
    if (2 * maximum(raised, lowered) > height * width) atomicOr(faults, 2);
  }
}
