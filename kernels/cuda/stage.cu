// One trained stage in two launches, one thread a cell. Sums stay in registers, and all threads
// read the same weight at the same time, which the cache broadcasts. Responses wait in `flux`:
// holding them would mean unrolling whole matrices, which takes NVRTC half a minute.
#include "../trained.h"

template <int Channels>
__global__ void __launch_bounds__(128)
    stage_flux(Span span, const Stage<Channels>* __restrict__ w, const float* __restrict__ cells,
               const float* __restrict__ state, const float* __restrict__ calm, Index rows,
               Index columns, float* __restrict__ next_state, float* __restrict__ flux) {
  constexpr int kFilters = Stage<Channels>::kFilters;
  const Index area = rows * columns;
  // No loop over elements: the compiler would hoist the weights out of it, and run out of
  // registers.
  const Index i = span.begin + Index(blockIdx.x) * blockDim.x + threadIdx.x;
  if (i >= span.end) return;
  const Index y = i / columns, x = i % columns;

  float response[kFilters] = {}, h[kStates] = {};
  GD_ROLLED
  for (int tap = 0; tap < Stage<Channels>::kTaps; ++tap) {
    const Index cell = clamp(y + tap % 9 / 3 - 1, rows) * columns + clamp(x + tap % 3 - 1, columns);
    const float value = cells[tap / 9 * area + cell];
    GD_UNROLL
    for (int n = 0; n < kFilters; ++n) response[n] += w->analysis[tap][n] * value;
  }
  GD_UNROLL
  for (int n = 0; n < kFilters; ++n) flux[n * area + i] = response[n];
  GD_ROLLED
  for (int n = 0; n < kFilters; ++n) {
    const float size = magnitude(flux[n * area + i]);
    GD_UNROLL
    for (int s = 0; s < kStates; ++s) h[s] += w->sense[n][s] * size;
  }
  GD_UNROLL
  for (int s = 0; s < kStates; ++s) h[s] = h[s] * calm[i] + w->state_bias[s];
  GD_ROLLED
  for (int from = 0; from < kStates; ++from) {
    float near = 0;
    for (int tap = 0; tap < 9; ++tap) {
      const Index row = y + tap / 3 - 1, column = x + tap % 3 - 1;
      if (row < 0 || row >= rows || column < 0 || column >= columns) continue;
      near += w->spread[tap][from] * state[from * area + row * columns + column];
    }
    GD_UNROLL
    for (int s = 0; s < kStates; ++s) h[s] += w->recall[from][s] * near;
  }
  GD_UNROLL
  for (int s = 0; s < kStates; ++s) next_state[s * area + i] = h[s] = maximum(h[s], 0.0f);
  GD_ROLLED
  for (int first = 0; first < kFilters; first += 4) {  // Four weights come in one load.
    GD_UNROLL
    for (int n = first; n < first + 4; ++n) {
      float edge = w->gate_bias[n];
      GD_UNROLL
      for (int s = 0; s < kStates; ++s) edge += w->gate[s][n] * h[s];
      flux[n * area + i] = trained_flux(flux[n * area + i], edge);
    }
  }
}

template <int Channels>
__global__ void stage_update(Span span, const Stage<Channels>* __restrict__ w,
                             const float* __restrict__ cells, const float* __restrict__ noisy,
                             const float* __restrict__ flux, Index rows, Index columns,
                             float* __restrict__ next_cells) {
  constexpr int kPlanes = Stage<Channels>::kPlanes;
  const Index area = rows * columns;
  GD_EACH(i, span) {
    float change[kPlanes] = {};
    GD_ROLLED
    for (int tap = 0; tap < 9; ++tap) {
      const Index row = i / columns + 1 - tap / 3, column = i % columns + 1 - tap % 3;
      if (row < 0 || row >= rows || column < 0 || column >= columns) continue;
      GD_ROLLED
      for (int n = 0; n < Stage<Channels>::kFilters; ++n) {
        const float value = flux[n * area + row * columns + column];
        GD_UNROLL
        for (int p = 0; p < kPlanes; ++p) change[p] += w->synthesis[n][9 * p + tap] * value;
      }
    }
    GD_UNROLL
    for (int p = 0; p < kPlanes; ++p) {
      const float u = cells[p * area + i];
      next_cells[p * area + i] = u - change[p] - w->fidelity[p] * (u - noisy[p * area + i]);
    }
  }
}
