// What lets one source compile under both NVRTC and a host compiler.
#pragma once

using Index = long long;

#ifdef __CUDACC__
#define GD_FN __device__ __forceinline__
#define GD_UNROLL _Pragma("unroll")
#define GD_UNROLL_ON_GPU GD_UNROLL
#define GD_ROLLED _Pragma("unroll 1")
#define GD_KERNEL extern "C" __global__
#define GD_INDEPENDENT
#define GD_VECTOR _Pragma("unroll 8")
#define GD_VECTOR_OR_UNROLL GD_UNROLL
#define GD_EACH(i, span)                                                                  \
  for (Index i = span.begin + Index(blockIdx.x) * blockDim.x + threadIdx.x; i < span.end; \
       i += Index(gridDim.x) * blockDim.x)

GD_FN float exp_negative(float t) { return __expf(-t); }
GD_FN double exp_negative(double t) { return exp(-t); }
GD_FN float reciprocal(float x) { return __fdividef(1.0f, x); }
GD_FN float quotient(float a, float b) { return __fdividef(a, b); }
GD_FN float root(float x) { return sqrtf(x); }
GD_FN double root(double x) { return sqrt(x); }
GD_FN float reciprocal_root(float x) { return rsqrtf(x); }
GD_FN double reciprocal_root(double x) { return rsqrt(x); }
#else
#include <math.h>
#include <string.h>
#define GD_FN inline __attribute__((always_inline))
#define GD_UNROLL _Pragma("GCC unroll 64")
#define GD_UNROLL_ON_GPU
#define GD_ROLLED _Pragma("GCC unroll 1")
#ifdef GD_TYPES_ONLY  // for a program that loads the library, and needs the kernels' signatures
#define GD_KERNEL inline
#elif defined(_WIN32)
#define GD_KERNEL extern "C" __declspec(dllexport)
#else
#define GD_KERNEL extern "C" __attribute__((visibility("default")))
#endif
#define GD_EACH(i, span) for (Index i = span.begin; i < span.end; ++i)
#ifdef __clang__
#define GD_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define GD_INDEPENDENT _Pragma("GCC ivdep")
#endif
// A loop that is to become vectors. Unrolled first, it would not.
#define GD_VECTOR GD_INDEPENDENT GD_ROLLED
// The same, over an array that a GPU is to keep in its registers.
#define GD_VECTOR_OR_UNROLL GD_VECTOR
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
template <class V> GD_FN V quotient(V a, V b) { return a / b; }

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

// The same, for at most one image's distance.
GD_FN Index reflect_once(Index i, Index size) {
  return i < 0 ? -1 - i : i < size ? i : 2 * size - 1 - i;
}

// Takes elements as rows of `width`, and calls `use(row, columns)` on parts of rows: one element
// on the GPU, and up to `Most` on the CPU, so that a loop over the columns is vectorised there.
template <Index Most = (1ll << 40), class Use>
GD_FN void for_each_row(Span span, Index width, Use use) {
#ifdef __CUDACC__
  GD_EACH(i, span) use(i / width, Span{i % width, i % width + 1});
#else
  for (Index i = span.begin; i < span.end;) {
    const Index x = i % width, count = minimum(minimum(width - x, span.end - i), Most);
    use(i / width, Span{x, x + count});
    i += count;
  }
#endif
}

#ifdef __CUDACC__
constexpr Index kRunLength = 1;
#else
constexpr Index kRunLength = 256;
#endif

// The same, with parts that fit a buffer of `kRunLength` values.
template <class Use> GD_FN void for_each_run(Span span, Index width, Use use) {
  for_each_row<kRunLength>(span, width, use);
}
