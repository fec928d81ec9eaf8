// Small matrix products on a run of cells, with the sums held in registers.
#pragma once
#include "simd.h"

// The block of sums is kOutputs x kRun vectors. It leaves enough registers free to feed it.
#if GD_VECTOR_BYTES == 64
constexpr int kRun = 3, kOutputs = 8;  // 24 of 32 registers
#elif defined(__aarch64__)
constexpr int kRun = 3, kOutputs = 8;  // 24 of 32, with the weights four to a register
#else
constexpr int kRun = 3, kOutputs = 4;  // 12 of 16
#endif
constexpr int kRunCells = kRun * kLanes<float>, kInputStep = GD_WIDTH_STEP;
using Run = Floats[kRun];

// Neighbouring inputs that a block of outputs reads, and whether it reads no more after them.
struct Inputs {
  unsigned char begin, end;
  bool last;
};

// A matrix in the order that `PanelReader` reads it, so that it streams through the cache.
// It has room for In x Out weights, and uses the first `inputs` x `outputs`. Of those, it leaves
// out each kInputStep x kWidth that are all zero: most filters of a colour model read one channel.
template <int In, int Out, int kWidth = kOutputs> struct Panels {
  // `weight` takes an input, the number of a block, and an output of that block.
  template <class Weight> Panels(int inputs, int outputs, Weight weight) {
    float (*to)[kWidth] = at;
    Inputs* next = read;
    for (int block = 0; block * kWidth < outputs; ++block) {
      const Inputs* const first = next;
      for (int i = 0; i < inputs; i += kInputStep) {
        bool wanted = next == first && i + kInputStep == inputs;  // Each block reads something.
        for (int n = 0; n < kInputStep; ++n) {
          GD_UNROLL
          for (int k = 0; k < kWidth; ++k) to[n][k] = weight(i + n, block, k);
        }
        for (int k = 0; k < kInputStep * kWidth; ++k) wanted |= to[k / kWidth][k % kWidth] != 0;
        if (!wanted) continue;
        if (next == first || next[-1].end != i) *next++ = {(unsigned char)i, 0, false};
        next[-1].end = i + kInputStep, to += kInputStep;
      }
      next[-1].last = true;
    }
  }
  Inputs read[Out / kWidth * ((In / kInputStep + 1) / 2)];
  alignas(64) float at[Out / kWidth * In][kWidth];
};

// Adds the products of the inputs before `end` to a block of sums, and moves `panel` past their
// weights. There are a multiple of kInputStep of them, and at least that many.
#if defined(GD_X86) && GD_VECTOR_BYTES == 32
// This needs all 16 registers. Left to themselves, compilers keep some sums in memory.
#define GD_ADD_OUTPUT(i, k, a, b, c)   \
  "vbroadcastss 16*" #i "+4*" #k       \
  "(%12), %%ymm15\n"                   \
  "vfmadd231ps %%ymm15, %%ymm12, %" #a \
  "\n"                                 \
  "vfmadd231ps %%ymm15, %%ymm13, %" #b \
  "\n"                                 \
  "vfmadd231ps %%ymm15, %%ymm14, %" #c "\n"
// clang-format off
#define GD_ADD_INPUT(i)                                       \
  "vmovaps 96*" #i "(%13), %%ymm12\n"                         \
  "vmovaps 96*" #i "+32(%13), %%ymm13\n"                      \
  "vmovaps 96*" #i "+64(%13), %%ymm14\n"                      \
  GD_ADD_OUTPUT(i, 0, 0, 1, 2) GD_ADD_OUTPUT(i, 1, 3, 4, 5)   \
  GD_ADD_OUTPUT(i, 2, 6, 7, 8) GD_ADD_OUTPUT(i, 3, 9, 10, 11)

GD_FN void add_products(Run (&sum)[4], const float (*&panel)[4], const Run* in, const Run* end) {
  static_assert(kInputStep == 4);
  asm("1:\n"
      GD_ADD_INPUT(0) GD_ADD_INPUT(1) GD_ADD_INPUT(2) GD_ADD_INPUT(3)
      "add $4*16, %12\n"
      "add $4*96, %13\n"
      "cmp %14, %13\n"
      "jb 1b"
      : "+x"(sum[0][0]), "+x"(sum[0][1]), "+x"(sum[0][2]), "+x"(sum[1][0]), "+x"(sum[1][1]),
        "+x"(sum[1][2]), "+x"(sum[2][0]), "+x"(sum[2][1]), "+x"(sum[2][2]), "+x"(sum[3][0]),
        "+x"(sum[3][1]), "+x"(sum[3][2]), "+&r"(panel), "+&r"(in)
      : "r"(end)
      : "xmm12", "xmm13", "xmm14", "xmm15", "cc", "memory");
}
// clang-format on
#else
template <int Width, int PanelWidth>
GD_FN void add_products(Run (&sum)[Width], const float (*&panel)[PanelWidth], const Run* in,
                        const Run* end) {
  GD_ROLLED
  do {
    GD_UNROLL
    for (int i = 0; i < kInputStep; ++i) {
      Floats x[kRun];
      GD_UNROLL
      for (int v = 0; v < kRun; ++v) x[v] = rounded(in[i][v]);
      GD_UNROLL
      for (int k = 0; k < Width * kRun; ++k) {
#ifdef __aarch64__
        sum[k / kRun][k % kRun] += load(panel[i] + k / kRun / 4 * 4)[k / kRun % 4] * x[k % kRun];
#else
        sum[k / kRun][k % kRun] += panel[i][k / kRun] * x[k % kRun];
#endif
      }
    }
    panel += kInputStep, in += kInputStep;
  } while (in < end);
}
#endif

// Goes through a matrix, one block of outputs after another.
template <int kWidth> class PanelReader {
 public:
  template <int In, int Out>
  explicit PanelReader(const Panels<In, Out, kWidth>& weights)
      : panel_(weights.at), read_(weights.read) {}

  template <int Width> GD_FN void add_next(Run (&sum)[Width], const Run* in) {
    do {
      add_products(sum, panel_, in + read_->begin, in + read_->end);
    } while (!read_++->last);
  }

 private:
  const float (*panel_)[kWidth];
  const Inputs* read_;
};

template <int Width> constexpr int outputs_of(const Run (&)[Width]) { return Width; }

// Calls `use` with the output and the number of each vector in a block, and the vector itself.
template <int Width, class Use> GD_FN void for_each_sum(Run (&sum)[Width], int first, Use use) {
  GD_UNROLL
  for (int k = 0; k < Width * kRun; ++k) use(first + k / kRun, k % kRun, sum[k / kRun][k % kRun]);
}

// Calls `use` with the first output of each block, and zeros for its sums.
template <class Use> GD_FN void for_each_block(int outputs, Use use) {
  int o = 0;
  GD_ROLLED
  for (; o + kOutputs <= outputs; o += kOutputs) {
    Run sum[kOutputs] = {};
    use(o, sum);
  }
  if constexpr (kOutputs == 2 * kInputStep) {  // A pruned stage may end with half a block.
    Run sum[kInputStep] = {};
    if (o < outputs) use(o, sum);
  }
}
