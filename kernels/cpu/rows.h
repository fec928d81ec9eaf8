// Moving rows between the caller's array and scratch memory, converting on the way.
#pragma once
#include "../pixels.h"

// Part of an image: [begin, end) on each `Axis`.
struct Box {
  Index begin[4], end[4];
};

// Strided rows go through a small buffer, so that the conversion is vectorised all the same.
constexpr Index kRowChunk = 256;

template <class T>
__attribute__((noinline)) void read_run(const char* from, const Layout& layout, Index count,
                                        T* to) {
  const Index stride = layout.stride[kX];
  with_type(layout.type, [=](auto stored) {
    using S = decltype(stored);
    S buffer[kRowChunk];
    for (Index x = 0; x < count; x += kRowChunk) {
      const Index n = minimum(kRowChunk, count - x);
      const S* values = (const S*)(from + x * stride);
      if (stride == 3 * sizeof(S)) {  // RGB, which is vectorised if its stride is a constant
        for (Index i = 0; i < n; ++i) buffer[i] = values[3 * i];
        values = buffer;
      } else if (stride != sizeof(S)) {
#pragma GCC unroll 8
        for (Index i = 0; i < n; ++i) buffer[i] = *(const S*)(from + (x + i) * stride);
        values = buffer;
      }
      T* __restrict out = to + x;
      for (Index i = 0; i < n; ++i) out[i] = T(values[i]);
    }
  });
}

template <class T>
__attribute__((noinline)) void write_run(const T* from, Index count, char* to,
                                         const Layout& layout) {
  const Index stride = layout.stride[kX];
  with_type(layout.type, [=](auto stored) {
    using S = decltype(stored);
    S buffer[kRowChunk];
    for (Index x = 0; x < count; x += kRowChunk) {
      const Index n = minimum(kRowChunk, count - x), step = stride;
      char* const first = to + x * step;
      const T* const values = from + x;
      S* __restrict out = step == sizeof(S) ? (S*)first : buffer;
      for (Index i = 0; i < n; ++i) out[i] = narrow<S>(values[i]);
      if (step == 3 * sizeof(S)) {
#pragma GCC unroll 8
        for (Index i = 0; i < n; ++i) ((S*)first)[3 * i] = buffer[i];
      } else if (step != sizeof(S)) {
#pragma GCC unroll 8
        for (Index i = 0; i < n; ++i) *(S*)(first + i * step) = buffer[i];
      }
    }
  });
}
