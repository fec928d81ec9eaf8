// The matrix products of `matrix.h` in 16-bit integers, which x86 multiplies two to a lane.
//
// Each cell's inputs share a scale of their own, so a cell's result depends on no other lane, and
// no value is too large. Scales come from Euclidean lengths: a sum of products is at most the
// product of the two lengths, and that fits 32 bits.
#pragma once
#include "matrix.h"

using Integers = Vector<int>;
using IntegerRun = Integers[kRun];

constexpr float kLargestShort = 32700;  // leaves room for rounding
constexpr float kLargestSum = kLargestShort * 2 * kLargestShort;

// For each of `Width` outputs and each vector: the sum over `Pairs` inputs of the product of the
// low halves of a weight and a lane, plus that of their high halves.
#if GD_VECTOR_BYTES == 32
// This takes all 16 registers, and compilers that are given intrinsics spill the sums.
#define GD_OUTPUT(weight, input, a, b, c) \
  "vpbroadcastd " #weight                 \
  "(%[weights]), %%ymm14\n"               \
  "vpmaddwd %%ymm12, %%ymm14, %%ymm15\n"  \
  "vpaddd %%ymm15, %" #a ", %" #a         \
  "\n"                                    \
  "vpmaddwd %%ymm13, %%ymm14, %%ymm15\n"  \
  "vpaddd %%ymm15, %" #b ", %" #b         \
  "\n"                                    \
  "vpmaddwd " #input                      \
  "+64(%[inputs]), %%ymm14, %%ymm15\n"    \
  "vpaddd %%ymm15, %" #c ", %" #c "\n"
#define GD_PAIR(weight, input)                                                    \
  "vmovdqa " #input                                                               \
  "(%[inputs]), %%ymm12\n"                                                        \
  "vmovdqa " #input "+32(%[inputs]), %%ymm13\n" GD_OUTPUT(weight, input, 0, 1, 2) \
      GD_OUTPUT(weight + 4, input, 3, 4, 5) GD_OUTPUT(weight + 8, input, 6, 7, 8) \
          GD_OUTPUT(weight + 12, input, 9, 10, 11)

template <int Pairs, int Width>
GD_FN void add_products(const int (*weights)[Width], const IntegerRun* inputs,
                        Integers (&sum)[Width][kRun]) {
  static_assert(Width == 4 && kRun == 3 && Pairs % 2 == 0);
  Integers a = sum[0][0], b = sum[0][1], c = sum[0][2], d = sum[1][0], e = sum[1][1], f = sum[1][2];
  Integers g = sum[2][0], h = sum[2][1], i = sum[2][2], j = sum[3][0], k = sum[3][1], l = sum[3][2];
  const auto* const end = weights + Pairs;
  asm("1:\n" GD_PAIR(0, 0) GD_PAIR(16, 96)
      "add $32, %[weights]\n"
      "add $192, %[inputs]\n"
      "cmp %[end], %[weights]\n"
      "jne 1b"
      : "+x"(a), "+x"(b), "+x"(c), "+x"(d), "+x"(e), "+x"(f), "+x"(g), "+x"(h), "+x"(i), "+x"(j),
        "+x"(k), "+x"(l), [weights] "+&r"(weights), [inputs] "+&r"(inputs)
      : [end] "r"(end)
      : "xmm12", "xmm13", "xmm14", "xmm15", "cc", "memory");
  sum[0][0] = a, sum[0][1] = b, sum[0][2] = c, sum[1][0] = d, sum[1][1] = e, sum[1][2] = f;
  sum[2][0] = g, sum[2][1] = h, sum[2][2] = i, sum[3][0] = j, sum[3][1] = k, sum[3][2] = l;
}
#else
GD_FN Integers add_product(Integers sum, Integers a, Integers b) {
#ifdef __AVX512F__
  asm("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));  // VNNI, which not all of them have
  return sum;
#else  // That instruction as defined, so that any processor can test the wide build.
  const auto low = [](Integers v) { return Integers(Vector<unsigned>(v) << 16) >> 16; };
  return sum + low(a) * low(b) + (a >> 16) * (b >> 16);
#endif
}

template <int Pairs, int Width>
GD_FN void add_products(const int (*weights)[Width], const IntegerRun* inputs,
                        Integers (&sum)[Width][kRun]) {
#pragma GCC unroll 2
  for (int i = 0; i < Pairs; ++i) {
    GD_UNROLL
    for (int k = 0; k < Width * kRun; ++k) {
      sum[k / kRun][k % kRun] =
          add_product(sum[k / kRun][k % kRun], splat(weights[i][k / kRun]), inputs[i][k % kRun]);
    }
  }
}
#endif

// The low half of each lane of `low`, and the high half of each lane of `high`.
GD_FN Integers join_halves(Integers low, Integers high) {
#if GD_VECTOR_BYTES == 32
  return Integers(_mm256_blend_epi16(__m256i(low), __m256i(high), 0xaa));
#else
  return (low & 0xffff) | (high & ~0xffff);
#endif
}

// Two values as the halves of each lane. Adding 1.5 * 2^23 leaves a float's whole part in its
// lowest bits.
GD_FN Integers to_pair(Floats first, Floats second, Floats scale) {
  constexpr float kRound = 0x1.8p23f;
  return join_halves(Integers(first * scale + kRound),
                     Integers(Vector<unsigned>(second * scale + kRound) << 16));
}

GD_FN Floats to_floats(Integers v) { return __builtin_convertvector(v, Floats); }

// Rounds each cell's values to pairs of a length of `length`. `unit` is what 1 then stands for.
template <int Count>
GD_FN void quantise(const Run* values, float length, IntegerRun* pairs, Run& unit) {
  constexpr int kSums = 4;                         // that run side by side, to hide their latency
  constexpr float kLeast = 1e-12f, kMost = 1e36f;  // so that scales and units are finite
  Run squares[kSums] = {};
  GD_ROLLED
  for (int i = 0; i < Count; i += kSums) {
    GD_UNROLL
    for (int k = 0; k < kSums * kRun; ++k)
      squares[k / kRun][k % kRun] += square(values[i + k / kRun][k % kRun]);
  }
  Run scale;
  GD_UNROLL
  for (int v = 0; v < kRun; ++v) {
    const Floats sum = (squares[0][v] + squares[1][v]) + (squares[2][v] + squares[3][v]);
    unit[v] = rounded(root(minimum(sum + kLeast, splat(kMost))) * (1 / length));
    scale[v] = 1 / unit[v];
  }
#pragma GCC unroll 2
  for (int i = 0; i < Count / 2; ++i) {
    GD_UNROLL
    for (int v = 0; v < kRun; ++v)
      pairs[i][v] = to_pair(values[2 * i][v], values[2 * i + 1][v], scale[v]);
  }
}

// Matrices that share a scale, each in the order that `multiply` reads it.
template <int Count, int In, int Out> struct IntegerPanels {
  static constexpr int kWidth = Panels<In, Out>::kWidth;

  // `weight(n, i, o)` is that of matrix n. The inputs of all of them together will have a length of
  // at most `input_length`.
  template <class Weight> IntegerPanels(float input_length, Weight weight) {
    alignas(64) float values[Count * In][Out];
    float squares[Out] = {}, peaks[Out] = {};
    for (int row = 0; row < Count * In; ++row) {
      for (int o = 0; o < Out; ++o) {
        const float value = values[row][o] = weight(row / In, row % In, o);
        squares[o] += value * value;
        peaks[o] = maximum(peaks[o], magnitude(value));
      }
    }
    float total = 0;
    for (int o = 0; o < Out; ++o) {
      unit = maximum(unit, sqrtf(squares[o]) * input_length / kLargestSum);
      unit = maximum(unit, peaks[o] / kLargestShort);
      total += squares[o];
    }
    output_length = sqrtf(total) / unit * input_length;
    const float scale = 1 / unit;
    for (int row = 0; row < Count * In; row += 2) {
      unsigned pairs[Out];
      for (int o = 0; o < Out; ++o) {
        const int low = rintf(values[row][o] * scale), high = rintf(values[row + 1][o] * scale);
        pairs[o] = (low & 0xffff) | unsigned(high) << 16;
      }
      for (int o = 0; o < Out; o += kWidth)
        memcpy(at[row / In][o / kWidth][row % In / 2], pairs + o, kWidth * sizeof(int));
    }
  }

  // For each output o and vector v of matrix n: finish(o, v, start(o, v) + the sum of products).
  // `between` is called once for each block of outputs.
  template <class Start, class Finish, class Between>
  GD_FN void multiply(int n, const IntegerRun* pairs, Start start, Finish finish,
                      Between between) const {
    GD_ROLLED
    for (int o = 0; o < Out; o += kWidth) {
      between(o, kWidth);
      Integers sum[kWidth][kRun];
      GD_UNROLL
      for (int k = 0; k < kWidth * kRun; ++k)
        sum[k / kRun][k % kRun] = start(o + k / kRun, k % kRun);
      add_products<In / 2>(at[n][o / kWidth], pairs, sum);
      GD_UNROLL
      for (int k = 0; k < kWidth * kRun; ++k)
        finish(o + k / kRun, k % kRun, sum[k / kRun][k % kRun]);
    }
  }

  alignas(64) int at[Count][Out / kWidth][In / 2][kWidth];
  float unit = 1e-30f;  // what a weight of 1 stands for
  float output_length;  // the most that a cell's sums can have
};
