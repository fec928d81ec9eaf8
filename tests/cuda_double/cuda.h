// As much of CUDA C++ as our kernels use, for a host compiler.
#pragma once
#include <math.h>
#include <stdio.h>
#include <string.h>

#include <type_traits>
#include <utility>

#define __CUDACC__
#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static
#define __launch_bounds__(...)

#ifndef PER_THREAD
#define PER_THREAD
#endif

struct Dimension {
  unsigned x;
};
static PER_THREAD Dimension threadIdx, blockIdx;
static Dimension blockDim, gridDim;
PER_THREAD long long exponentials;

static void __syncthreads();
static float counted_exp(float x) { return ++exponentials, expf(x); }
#define __expf counted_exp
static float __fdividef(float a, float b) { return a / b; }
static float rsqrtf(float x) { return 1 / sqrtf(x); }
static double rsqrt(double x) { return 1 / sqrt(x); }
__attribute__((no_sanitize("thread"))) static int atomicOr(int* at, int bits) {
  return __atomic_fetch_or(at, bits, __ATOMIC_RELAXED);
}

// Calls a kernel as the driver does: with a pointer to each argument.
template <class... P, size_t... I>
static void call(void (*kernel)(P...), void** arguments, std::index_sequence<I...>) {
  kernel(*(P*)arguments[I]...);
}
template <class... P> static void call(void (*kernel)(P...), void** arguments) {
  call(kernel, arguments, std::index_sequence_for<P...>{});
}

// The parameters' types, in NumPy's notation, with * before a pointer, or & if it is to const.
template <class... P> static const char* describe(void (*)(P...)) {
  static char text[512];
  char* end = text;
  const auto add = [&](auto* tag, bool pointer) {
    using T = std::remove_pointer_t<decltype(tag)>;
    const char* const mark = !pointer ? "" : std::is_const_v<T> ? "&" : "*";
    const char kind = std::is_class_v<T> ? 'V' : std::is_floating_point_v<T> ? 'f' : 'i';
    end += sprintf(end, "%s%c%zu ", mark, kind, sizeof(T));
  };
  (add((std::remove_pointer_t<P>*)nullptr, std::is_pointer_v<P>), ...);
  return text;
}
