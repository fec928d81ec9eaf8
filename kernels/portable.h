// What lets one source compile under both NVRTC and a host compiler.
#pragma once

using Index = long long;

#ifdef __CUDACC__
#define GD_FN __device__ __forceinline__
#define GD_UNROLL _Pragma("unroll")
#define GD_UNROLL_ON_GPU GD_UNROLL
#define GD_ROLLED _Pragma("unroll 1")
#define GD_KERNEL __global__
#define GD_EACH(i, span)                                                                  \
  for (Index i = span.begin + Index(blockIdx.x) * blockDim.x + threadIdx.x; i < span.end; \
       i += Index(gridDim.x) * blockDim.x)
#define GD_EACH_IN_ROWS(row, x, width, span) \
  GD_EACH(element, span) if (const Index row = element / (width), x = element % (width); true)

GD_FN float exp_negative(float t) { return __expf(-t); }
GD_FN double exp_negative(double t) { return exp(-t); }
GD_FN float reciprocal(float x) { return __fdividef(1.0f, x); }
GD_FN float reciprocal_root(float x) { return rsqrtf(x); }
GD_FN double reciprocal_root(double x) { return rsqrt(x); }
#else
#include <math.h>
#include <string.h>
#define GD_FN inline __attribute__((always_inline))
#define GD_UNROLL _Pragma("GCC unroll 64")
#define GD_UNROLL_ON_GPU
#define GD_ROLLED _Pragma("GCC unroll 1")
#define GD_KERNEL extern "C" __attribute__((visibility("default")))
#define GD_EACH(i, span) for (Index i = span.begin; i < span.end; ++i)
// The same elements as rows of `width`, so that the inner loop divides nothing and vectorises.
#define GD_EACH_IN_ROWS(row, x, width, span)                              \
  for (Index row = span.begin / (width); row * (width) < span.end; ++row) \
    for (Index x = maximum(span.begin - row * (width), Index(0)),         \
               row_end = minimum(span.end - row * (width), width);        \
         x < row_end; ++x)
#endif

// The elements that a kernel visits: one GPU grid's worth, or one CPU thread's.
struct Span {
  Index begin, end;
};

// V is a number on the GPU, and a SIMD vector on the CPU, where `cpu/simd.h` adds overloads.
template <class V> GD_FN V minimum(V a, V b) { return a < b ? a : b; }
template <class V> GD_FN V maximum(V a, V b) { return a > b ? a : b; }
template <class V> GD_FN V magnitude(V a) { return maximum(a, -a); }
template <class V> GD_FN V square(V a) { return a * a; }
template <class V> GD_FN V reciprocal(V a) { return 1 / a; }

template <class To, class From> GD_FN To same_bits(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

GD_FN Index clamp(Index i, Index size) { return i < 0 ? 0 : i < size ? i : size - 1; }

// SciPy's "reflect": d c b a | a b c d | d c b a, to any distance.
GD_FN Index reflect(Index i, Index size) {
  GD_ROLLED
  while ((i < 0) | (i >= size)) i = i < 0 ? -1 - i : 2 * size - 1 - i;
  return i;
}
