// The tuned kernel: up to kSteps steps of the neighbour scheme a launch, on flat images.
//
// A block streams down a strip of columns, one thread a column, so reads and writes coalesce.
// Step k holds one row in a register, k rows behind the row being read. Each flux is computed
// once: the downward one is carried to the next row, the rightward one is passed to the next
// thread through shared memory. The strip's outer columns and rows are a halo, one for each step.
#include "../diffusion.h"

constexpr int kColumns = 256, kRows = 128, kSteps = 10;

template <class T, int Kind, bool Missing>
__global__ void __launch_bounds__(kColumns)
    fused(const char* source, Layout from, char* target, Layout to, Diffusion plan, int steps,
          const char* per_channel, int by_channel) {
  __shared__ T values[kSteps][kColumns], fluxes[kSteps][kColumns];
  const int halo = steps, lane = threadIdx.x, inner = kColumns - 2 * halo;
  const Index height = from.shape[kZ], width = from.shape[kX];
  const Index strips = (width + inner - 1) / inner;

  // Channels vary fastest, so that interleaved ones meet in the cache.
  const Index channel = blockIdx.x % from.shape[kChannel], tile = blockIdx.x / from.shape[kChannel];
  const Index x = tile % strips * inner - halo + lane, top = tile / strips * kRows;
  const bool inside = x >= 0 && x < width;
  const bool has_right = inside && x + 1 < width && lane + 1 < kColumns;
  const bool writes = inside && lane >= halo && lane < kColumns - halo;

  // Rows are counted from the tile's top, and fit an int however tall the image is.
  const int first = -int(minimum(top, Index(halo)));
  const int end = int(minimum(height - top, Index(kRows + halo)));
  const char* const in = source + from.offset(channel, top, 0, x);
  char* const out = target + to.offset(channel, top, 0, x);
  const auto read = [&](int y) {
    return inside && y < end ? read_pixel<T>(in + y * from.stride[kZ], from.type) : T(0);
  };
  // The images of a batch come as channels, and each may have a kappa of its own.
  const double* const sharpnesses = (const double*)per_channel;
  const T sharp_z = T(by_channel ? sharpnesses[2 * channel] : plan.sharpness[kZ]);
  const T sharp_x = T(by_channel ? sharpnesses[2 * channel + 1] : plan.sharpness[kX]);
  const T rate_x = T(plan.rate[kX]), rate_z = T(plan.rate[kZ]);
  const auto flux = [](T neighbour, T centre, T sharpness) {
    const T d = difference(neighbour, centre, Missing);
    return conductance(Kind, square(d * sharpness)) * d;
  };

  T held[kSteps] = {}, carry[kSteps] = {}, right[kSteps];
  T ahead = read(first);
  for (int y = first; y < minimum(end, kRows) + steps; ++y) {
    const auto active = [&](int k) {
      const int row = y - 1 - k;
      return k < steps && inside && row >= maximum(first, k - halo) && row < end;
    };
    T value = ahead;
    ahead = read(y + 1);  // A row early, to hide the latency.
    GD_UNROLL
    for (int k = 0; k < kSteps; ++k) values[k][lane] = held[k];
    __syncthreads();
    GD_UNROLL
    for (int k = 0; k < kSteps; ++k) {
      right[k] = has_right && active(k) ? flux(values[k][lane + 1], held[k], sharp_x) : T(0);
      fluxes[k][lane] = right[k];
    }
    __syncthreads();
    GD_UNROLL
    for (int k = 0; k < kSteps; ++k) {
      if (k >= steps) break;
      const T left = lane > 0 ? fluxes[k][lane - 1] : T(0);
      const T down = active(k) && y - k < end ? flux(value, held[k], sharp_z) : T(0);
      const T next = held[k] + (rate_x * (right[k] - left) + rate_z * (down - carry[k]));
      held[k] = value;
      carry[k] = down;
      value = next;
    }
    if (writes && y >= steps) write_pixel(out + (y - steps) * to.stride[kZ], to.type, value);
  }
}
