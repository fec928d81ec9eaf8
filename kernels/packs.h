// A few neighbouring values as one: a SIMD vector on the CPU, and registers on the GPU.
#pragma once
#include "portable.h"

#ifdef __CUDACC__
template <int N> struct Pack {
  float values[N];

  GD_FN float& operator[](int n) { return values[n]; }
  GD_FN float operator[](int n) const { return values[n]; }
};

#define GD_PACK_OPERATOR(op)                                                \
  template <int N> GD_FN Pack<N> operator op(Pack<N> a, const Pack<N>& b) { \
    GD_UNROLL for (int n = 0; n < N; ++n) a[n] = a[n] op b[n];              \
    return a;                                                               \
  }                                                                         \
  template <int N> GD_FN Pack<N> operator op(Pack<N> a, float b) {          \
    GD_UNROLL for (int n = 0; n < N; ++n) a[n] = a[n] op b;                 \
    return a;                                                               \
  }                                                                         \
  template <int N> GD_FN void operator op## = (Pack<N> & a, const Pack<N>& b) { a = a op b; }
GD_PACK_OPERATOR(+)
GD_PACK_OPERATOR(-)
GD_PACK_OPERATOR(*)
GD_PACK_OPERATOR(/)

template <int N> GD_FN Pack<N> fetch(const float* at) {
  Pack<N> pack;
  GD_UNROLL
  for (int n = 0; n < N; ++n) pack[n] = at[n];
  return pack;
}

template <int N> GD_FN void put(float* at, const Pack<N>& pack) {
  GD_UNROLL
  for (int n = 0; n < N; ++n) at[n] = pack[n];
}

GD_FN void prefetch_ahead(const float*) {}
#else
template <int N> struct PackOf {
  typedef float Type __attribute__((vector_size(N * sizeof(float))));
  typedef float Unaligned __attribute__((vector_size(N * sizeof(float)), aligned(sizeof(float))));
};
template <int N> using Pack = typename PackOf<N>::Type;

template <int N> GD_FN Pack<N> fetch(const float* at) {
  return *(const typename PackOf<N>::Unaligned*)at;
}

template <int N> GD_FN void put(float* at, const Pack<N>& pack) {
  *(typename PackOf<N>::Unaligned*)at = pack;
}

// A block reads more rows at once than a CPU follows by itself.
GD_FN void prefetch_ahead(const float* at) { __builtin_prefetch(at + 32); }
#endif

// Four values from `x` on. Beyond the ends of the row, its last values repeat.
GD_FN Pack<4> fetch_within(const float* row, Index x, Index width) {
  if (x >= 0 && x + 4 <= width) return fetch<4>(row + x);
  return Pack<4>{row[clamp(x, width)], row[clamp(x + 1, width)], row[clamp(x + 2, width)],
                 row[clamp(x + 3, width)]};
}

// 1 for each of the four places from `x` on that is within the row, and 0 for the others.
GD_FN Pack<4> within(Index x, Index width) {
  if (x + 4 <= width) return Pack<4>{1, 1, 1, 1};
  return Pack<4>{1, float(x + 1 < width), float(x + 2 < width), 0};
}

GD_FN float total(const Pack<4>& a) { return (a[0] + a[2]) + (a[1] + a[3]); }

GD_FN Pack<4> pair_sums(const Pack<8>& a) {
  return Pack<4>{a[0], a[2], a[4], a[6]} + Pack<4>{a[1], a[3], a[5], a[7]};
}

GD_FN Pack<8> each_twice(const Pack<4>& a) {
  return Pack<8>{a[0], a[0], a[1], a[1], a[2], a[2], a[3], a[3]};
}
