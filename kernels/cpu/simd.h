// SIMD vectors, as wide as the instruction set that this copy of the library is compiled for.
#pragma once
#include <stdlib.h>

#include <initializer_list>
#include <type_traits>
#include <utility>

#include "../portable.h"

#if defined(GD_VECTOR_BYTES)  // A test sets this, to run the code for vectors that it lacks.
#elif defined(__AVX512F__)
#define GD_X86(name) _mm512_##name
#define GD_VECTOR_BYTES 64
#elif defined(__AVX2__)
#define GD_X86(name) _mm256_##name
#define GD_VECTOR_BYTES 32
#elif defined(__SSE2__)
#define GD_X86(name) _mm_##name
#define GD_VECTOR_BYTES 16
#else
#define GD_VECTOR_BYTES 16
#endif
constexpr int kVectorBytes = GD_VECTOR_BYTES;
#ifdef GD_X86
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

template <class T> struct VectorOf {
  typedef T Type __attribute__((vector_size(kVectorBytes)));
  typedef T Unaligned __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));
};
template <class T> using Vector = typename VectorOf<T>::Type;
template <class T> constexpr int kLanes = kVectorBytes / sizeof(T);
using Floats = Vector<float>;
using Doubles = Vector<double>;

template <class T> GD_FN Vector<T> load(const T* at) {
  return *(const typename VectorOf<T>::Unaligned*)at;
}
template <class T> GD_FN void store(T* at, Vector<T> v) {
  *(typename VectorOf<T>::Unaligned*)at = v;
}
template <class T> GD_FN Vector<T> splat(T value) { return value - Vector<T>{}; }

template <class V, size_t... I> GD_FN V shift_in(V before, V v, std::index_sequence<I...>) {
#ifdef __clang__
  return __builtin_shufflevector(before, v, (I + sizeof...(I) - 1)...);
#else
  return __builtin_shuffle(before, v, decltype(v < v){(I + sizeof...(I) - 1)...});
#endif
}
// The last lane of `before`, then all but the last of `v`.
template <class V> GD_FN V shift_in(V before, V v) {
#ifdef __AVX512F__
  constexpr int kWords = sizeof(v[0]) / 4;
  return V(_mm512_alignr_epi32(__m512i(v), __m512i(before), 16 - kWords));
#else
  return shift_in(before, v, std::make_index_sequence<sizeof(V) / sizeof(v[0])>{});
#endif
}

// A sorting network of the generic minimum and maximum takes GCC minutes to optimise.
#ifdef GD_X86
GD_FN Floats minimum(Floats a, Floats b) { return GD_X86(min_ps)(a, b); }
GD_FN Floats maximum(Floats a, Floats b) { return GD_X86(max_ps)(a, b); }
GD_FN Doubles minimum(Doubles a, Doubles b) { return GD_X86(min_pd)(a, b); }
GD_FN Doubles maximum(Doubles a, Doubles b) { return GD_X86(max_pd)(a, b); }
#elif defined(__aarch64__)
GD_FN Floats minimum(Floats a, Floats b) { return vminnmq_f32(a, b); }
GD_FN Floats maximum(Floats a, Floats b) { return vmaxnmq_f32(a, b); }
GD_FN Doubles minimum(Doubles a, Doubles b) { return vminnmq_f64(a, b); }
GD_FN Doubles maximum(Doubles a, Doubles b) { return vmaxnmq_f64(a, b); }
#endif

#ifdef GD_X86
GD_FN Floats root(Floats x) { return GD_X86(sqrt_ps)(x); }
GD_FN Doubles root(Doubles x) { return GD_X86(sqrt_pd)(x); }
#else
template <class V> GD_FN V root(V x) {
  for (size_t i = 0; i < sizeof(V) / sizeof(x[0]); ++i)
    x[i] = sizeof(x[0]) == 4 ? sqrtf(x[i]) : sqrt(x[i]);
  return x;
}
#endif
template <class V> GD_FN V reciprocal_root(V x) { return 1 / root(x); }
GD_FN Floats magnitude(Floats x) { return Floats(Vector<int>(x) & 0x7fffffff); }

// Stops the compiler from fusing a value into the next operation. It would do so only in some
// copies of a loop, and a pixel's result would depend on which copy it falls in.
GD_FN Floats rounded(Floats value) {
#if defined(GD_X86)
  asm("" : "+v"(value));
#elif defined(__aarch64__)
  asm("" : "+w"(value));
#endif
  return value;
}

constexpr double kLog2E = 1.4426950408889634;

#ifdef __AVX512F__
// 2^t = 2^f 2^floor(t). The polynomials for 2^f are good to 2 parts in 10^7.
GD_FN Floats power_of_two(Floats t) {
  const Floats f = _mm512_reduce_ps(t, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
  Floats p = f * 1.86714452e-3f + 9.01699972e-3f;
  p = p * f + 5.57999350e-2f;
  p = p * f + 2.40164444e-1f;
  p = p * f + 6.93151312e-1f;
  return _mm512_scalef_ps(p * f + 1, t);
}

template <int N> GD_FN void powers_of_two(Floats (&t)[N]) {
  GD_UNROLL
  for (Floats& each : t) each = power_of_two(each);
}
#else
// Here |f| <= 1/2. Adding `kRound` leaves the whole part of t in the low bits, from where it is
// shifted into the exponent. t must not be positive.
// It takes N vectors in turns, because clang does not interleave their long chains itself.
template <int N> GD_FN void powers_of_two(Floats (&t)[N]) {
  constexpr float kRound = 0x1.8p23f;
  constexpr float kTerms[] = {9.67151267e-3f, 5.55073374e-2f, 2.40222421e-1f, 6.93146978e-1f, 1};
  Floats n[N], f[N], p[N];
  GD_UNROLL
  for (int i = 0; i < N; ++i) t[i] = maximum(t[i], splat(-127.0f));  // which gives exactly 0
  GD_UNROLL
  for (int i = 0; i < N; ++i) n[i] = kRound + t[i], p[i] = splat(1.32647272e-3f);
  GD_UNROLL
  for (int i = 0; i < N; ++i) f[i] = (kRound - n[i]) + t[i];
  GD_UNROLL
  for (int k = 0; k < 5 * N; ++k) p[k % N] = p[k % N] * f[k % N] + kTerms[k / N];
  GD_UNROLL
  for (int i = 0; i < N; ++i)
    t[i] = Floats(Vector<unsigned>(p[i]) + (Vector<unsigned>(n[i]) << 23));
}

GD_FN Floats power_of_two(Floats t) {
  Floats one[] = {t};
  return powers_of_two(one), one[0];
}
#endif

GD_FN Floats exp_negative(Floats t) { return power_of_two(t * float(-kLog2E)); }

GD_FN Doubles exp_negative(Doubles t) {
  constexpr double kRound = 0x1.8p52, kLn2 = 0.6931471805599453;
  constexpr double kTaylor[] = {1.0 / 39916800, 1.0 / 3628800, 1.0 / 362880, 1.0 / 40320,
                                1.0 / 5040,     1.0 / 720,     1.0 / 120,    1.0 / 24,
                                1.0 / 6,        1.0 / 2,       1.0,          1.0};
  t = minimum(t, splat(700.0));
  const Doubles n = kRound - t * (1 / kLn2), f = (kRound - n) * kLn2 - t;
  Doubles p = splat(1.0 / 479001600);
  for (double term : kTaylor) p = p * f + term;
  return Doubles(Vector<unsigned long long>(p) + (Vector<unsigned long long>(n) << 52));
}

// Denormals cost a hundred cycles each on x86. The caller's setting is restored afterwards.
struct FlushDenormals {
#ifdef GD_X86
  const unsigned saved = _mm_getcsr();
  FlushDenormals() { _mm_setcsr(saved | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

// Zeroed memory that starts on a cache line. The library uses no exceptions, so that it needs no
// C++ runtime: if memory runs out, this sets `failed`, which the kernel returns to Python.
template <class T> class Scratch {
 public:
  Scratch(Index count, int& failed) : memory_(calloc(count * sizeof(T) + kLine, 1)) {
    failed |= !memory_;
  }
  Scratch(const Scratch&) = delete;
  ~Scratch() { free(memory_); }
  T* data() const { return (T*)((size_t(memory_) + kLine - 1) / kLine * kLine); }

 private:
  static constexpr size_t kLine = 64;
  void* const memory_;
};

constexpr Index round_up(Index n, Index unit) { return (n + unit - 1) / unit * unit; }
