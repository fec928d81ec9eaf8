// Reading and writing the caller's array, whatever its type and strides.
#pragma once
#include "portable.h"

// Every image has four axes. A flat one is (channels, height, 1, width).
enum Axis { kChannel, kZ, kY, kX };

enum Type { kU8, kU16, kU32, kU64, kI8, kI16, kI32, kI64, kF32, kF64 };

struct Layout {
  Index shape[4];
  Index stride[4];  // in bytes
  Index type;

  GD_FN Index size() const { return shape[0] * shape[1] * shape[2] * shape[3]; }
  GD_FN Index offset(Index c, Index z, Index y, Index x) const {
    return c * stride[0] + z * stride[1] + y * stride[2] + x * stride[3];
  }
  // The offset of the i-th element, counted in C order.
  GD_FN Index offset(Index i) const {
    const Index row = i / shape[3], slice = row / shape[2];
    return offset(slice / shape[1], slice % shape[1], row % shape[2], i % shape[3]);
  }
};

// Calls `use` with a zero of the C++ type that `type` names.
template <class Use> GD_FN auto with_type(Index type, Use use) {
  switch (type) {
    case kU8: return use((unsigned char)0);
    case kU16: return use((unsigned short)0);
    case kU32: return use(0u);
    case kU64: return use(0ull);
    case kI8: return use((signed char)0);
    case kI16: return use((short)0);
    case kI32: return use(0);
    case kI64: return use(0ll);
    case kF32: return use(0.0f);
    default: return use(0.0);
  }
}

template <class T> constexpr bool kIsInteger = T(0.5) == T(0);

// To an integer type: round half to even, and saturate.
template <class To, class From> GD_FN To narrow(From value) {
  if constexpr (!kIsInteger<To> || kIsInteger<From>) {
    return To(value);
  } else {
    constexpr bool kSigned = To(-1) < To(1);
    constexpr To kHigh = To(~0ull >> (64 - 8 * sizeof(To) + kSigned)), kLow = To(~kHigh);
    if constexpr (sizeof(From) == 4) {
      value = maximum(rintf(value), From(kLow));
    } else {
      value = maximum(rint(value), From(kLow));
    }
    if constexpr (sizeof(To) < sizeof(From)) return To(minimum(value, From(kHigh)));
    return value >= From(kHigh) ? kHigh : To(value);
  }
}

template <class T> GD_FN T read_pixel(const char* at, Index type) {
  return with_type(type, [=](auto stored) { return T(*(const decltype(stored)*)at); });
}

template <class T> GD_FN void write_pixel(char* at, Index type, T value) {
  with_type(type, [=](auto stored) { *(decltype(stored)*)at = narrow<decltype(stored)>(value); });
}

// Reading and writing part of a row: one value on the GPU, and any number in `cpu/rows.h`.
#ifdef __CUDACC__
template <class T> GD_FN void read_run(const char* from, const Layout& layout, Index count, T* to) {
  if (count) *to = read_pixel<T>(from, layout.type);
}
template <class T> GD_FN void write_run(const T* from, Index, char* to, const Layout& layout) {
  write_pixel(to, layout.type, *from);
}
#else
template <class T> void read_run(const char* from, const Layout& layout, Index count, T* to);
template <class T> void write_run(const T* from, Index count, char* to, const Layout& layout);
#endif
