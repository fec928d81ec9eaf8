// One trained stage in one launch, as a chain of tiled matrix products.
//
// An item is cut into bands of `block_rows` rows, which are laid side by side, each with its halo.
// So narrow images leave no lane idle. A block streams down 128 cells of that row of bands. Each
// lane of a warp has four neighbouring cells, and each warp a quarter of a product's outputs, so a
// thread sums 4 x 8 to 4 x 16 values in registers. Weights and inputs are in shared memory: a warp
// reads 128 consecutive inputs, or one set of four weights, so no two lanes meet in a bank.
// Responses and fluxes never leave the chip. What a row gives to the rows above and below it is
// carried in registers, so each row is read once.
#include "../trained.h"

constexpr int kThreads = 128, kWarps = 4, kStrip = kThreads - 4;  // Two cells a side are halo.
constexpr int kPanel = 4 * kWarps;                                // outputs: four for each warp
constexpr int kPitch = kThreads + 4, kWeightRoom = 2304;

struct alignas(16) Four {
  float at[4];
};
using Sums = float[4][4];  // [output][cell]

GD_FN Four four(const float* at) { return *(const Four*)at; }

// Copies weights to shared memory. The caller has made sure that no thread reads the old ones.
template <int Count> GD_FN void fetch(float* to, const float* __restrict__ from) {
  static_assert(Count <= kWeightRoom && Count % 4 == 0, "The weights must fit, in whole loads.");
  GD_UNROLL
  for (int first = 0; first < Count; first += 4 * kThreads) {
    const int i = first + 4 * threadIdx.x;
    if (first + 4 * kThreads <= Count || i < Count) *(Four*)(to + i) = four(from + i);
  }
}

// Six neighbouring values: those of a thread's cells, and of one more on each side.
GD_FN void read_six(const float* at, float (&values)[6]) {
  const Four first = four(at), second = four(at + 4);
  GD_UNROLL
  for (int n = 0; n < 6; ++n) values[n] = n < 4 ? first.at[n] : second.at[n - 4];
}

template <int Panels>
GD_FN void add_products(Sums (&sums)[Panels], const float* weights, const float* in) {
  GD_UNROLL
  for (int panel = 0; panel < Panels; ++panel) {
    const Four w = four(weights + panel * kPanel);
    GD_UNROLL
    for (int n = 0; n < 16; ++n) sums[panel][n / 4][n % 4] += w.at[n / 4] * in[n % 4];
  }
}

// sums += weights^T rows, where `weights` and `rows` point at this thread's part of each.
template <int Out = kStates, int Panels>
GD_FN void multiply(Sums (&sums)[Panels], const float* weights, const float* rows, int inputs) {
  GD_ROLLED
  for (int first = 0; first < inputs; first += 4) {
    GD_UNROLL
    for (int i = first; i < first + 4; ++i) {
      add_products(sums, weights + i * Out, four(rows + i * kPitch).at);
    }
  }
}

template <int Panels> GD_FN void start(Sums (&sums)[Panels], const float* bias) {
  GD_UNROLL
  for (int panel = 0; panel < Panels; ++panel) {
    const Four b = four(bias + panel * kPanel);
    GD_UNROLL
    for (int n = 0; n < 16; ++n) sums[panel][n / 4][n % 4] = b.at[n / 4];
  }
}

// Writes one panel of a thread's sums as inputs of the next product.
template <class Change> GD_FN void publish(float* rows, const Sums& sums, Change change) {
  GD_UNROLL
  for (int o = 0; o < 4; ++o) {
    Four values;
    GD_UNROLL
    for (int n = 0; n < 4; ++n) values.at[n] = change(sums[o][n], o, n);
    *(Four*)(rows + o * kPitch) = values;
  }
}

template <int N, class S = ShapeNumber<N>>
__global__ void __launch_bounds__(kThreads, 1)
    stage(Cells grid, int block_rows, const Stage<S>* __restrict__ w,
          const Adaptation<S>* __restrict__ adapted, const float* __restrict__ cells,
          const float* __restrict__ noisy, const float* __restrict__ state,
          const float* __restrict__ inverse_noise, float* __restrict__ next_cells,
          float* __restrict__ next_state) {
  constexpr int kFilters = S::kFilters, kPlanes = S::kPlanes, kInputs = S::kInputs;
  constexpr int kFilterPanels = kFilters / kPanel, kStatePanels = kStates / kPanel;
  __shared__ Four ring_memory[3 * kInputs * kPitch / 4], row_memory[kStates * kPitch / 4];
  __shared__ Four weight_memory[kWeightRoom / 4], scale_memory[kThreads / 4],
      spread_memory[9 * kStates / 4];
  __shared__ Adaptation<S> bias;
  __shared__ int filters, states, states_in;  // There are no registers to spare for these.
  float *const ring = ring_memory->at, *const rows = row_memory->at,
               *const weights = weight_memory->at;
  float *const scales = scale_memory->at, *const spread = spread_memory->at;

  const int thread = threadIdx.x, cell = thread % 32 * 4, output = thread / 32 * 4;
  const int pitched = grid.end[2] - grid.begin[2] + 4, height = grid.rows, pitch = grid.pitch;
  const int bands = int(grid.end[1] - grid.begin[1] + block_rows - 1) / block_rows;
  const int slices = minimum(grid.end[0] - grid.begin[0], grid.depth);
  const int strips = (slices * bands * pitched - 4 + kStrip - 1) / kStrip,
            item = blockIdx.x / strips;
  // Threads past the last band repeat its last column.
  const int place =
      minimum(int(blockIdx.x % strips * kStrip + thread), slices * bands * pitched - 1);
  const int z = grid.begin[0] + item * slices + place / pitched / bands;
  const int top = grid.begin[1] + place / pitched % bands * block_rows;
  const int bottom = minimum(top + block_rows, int(grid.end[1]));
  // In shared memory, a thread's place holds the input of column x - 2, the flux of column x - 1,
  // and the result of column x.
  const int x = grid.begin[2] + place % pitched;
  const int input_x = clamp(x - 2, minimum(grid.end[2] + 2, grid.columns));
  const bool writes = thread < kStrip && x < grid.end[2];
  float* const mine = rows + output * kPitch + cell;
  const auto as_it_is = [](float value, int, int) { return value; };

  if (thread == 0) filters = w->filters, states = w->states, states_in = w->states_in;
  fetch<9 * kStates>(spread, w->spread[0]);
  fetch<sizeof bias / 4>(bias.gain, adapted[item].gain);
  // The parts of the states' neighbourhoods, and of the outflows, that earlier rows gave.
  Sums nearby_above[kStatePanels] = {}, nearby_here[kStatePanels] = {};
  float outflow[3][S::kChannels][4] = {};

  GD_ROLLED
  for (int turn = -3; turn <= block_rows; ++turn) {
    const int y = top + turn;  // This turn reads row y + 1, and finishes row y - 1.
    __syncthreads();
    const int incoming = clamp(y + 1, minimum(bottom + 2, height));
    GD_UNROLL
    for (int n = 0; n < S::kSlices; ++n) {
      const float* const from =
          cells + grid.row(grid.slice(z, n, S::kSlices), incoming, kPlanes) + input_x;
      float* const to = ring + ((turn + 4) % 3 * kInputs + n * kPlanes) * kPitch + thread;
      GD_UNROLL
      for (int p = 0; p < kPlanes; ++p) to[p * kPitch] = from[p * pitch];
    }
    {
      const bool coarse = grid.states_in == kCoarseStates;
      const bool present = grid.states_in != kNoStates && incoming == y + 1 && input_x == x - 2;
      const int step = coarse ? grid.coarse_pitch : pitch;
      const float* const from =
          state + (coarse ? grid.coarse_row(z, incoming, states_in) + input_x / 2
                          : grid.row(z, incoming, states_in) + input_x);
      GD_UNROLL
      for (int s = 0; s < kStates; ++s)
        rows[s * kPitch + thread] = present && s < states_in ? from[s * step] : 0;
    }
    const bool has_flux = y >= 0 && y <= minimum(bottom, height - 1);
    const bool in_image = x >= 1 && x <= minimum(grid.end[2] + 1, grid.columns);
    scales[thread] = has_flux && in_image ? inverse_noise[grid.row(z, y, 1) + x - 1] : 0;
    __syncthreads();

    Sums nearby[kStatePanels];
    GD_UNROLL
    for (int panel = 0; panel < kStatePanels; ++panel) {
      Four taps[9];
      GD_UNROLL
      for (int t = 0; t < 9; ++t) taps[t] = four(spread + t * kStates + panel * kPanel + output);
      GD_UNROLL
      for (int o = 0; o < 4; ++o) {
        float values[6];
        read_six(mine + (panel * kPanel + o) * kPitch, values);
        GD_UNROLL
        for (int n = 0; n < 4; ++n) {
          const auto along = [&](int dy, float sum) {
            return sum + taps[3 * dy].at[o] * values[n] + taps[3 * dy + 1].at[o] * values[n + 1] +
                   taps[3 * dy + 2].at[o] * values[n + 2];
          };
          nearby[panel][o][n] = along(2, nearby_here[panel][o][n]);
          nearby_here[panel][o][n] = along(1, nearby_above[panel][o][n]);
          nearby_above[panel][o][n] = along(0, 0);
        }
      }
    }

    if (turn >= -1) {
      Sums h[kStatePanels], response[kFilterPanels] = {};
      __syncthreads();
      GD_UNROLL
      for (int panel = 0; panel < kStatePanels; ++panel)
        publish(mine + panel * kPanel * kPitch, nearby[panel], as_it_is);
      GD_ROLLED
      for (int dy = 0; dy < 3; ++dy) {
        if (dy) __syncthreads();
        fetch<3 * kInputs * kFilters>(weights, w->analysis[3 * dy * kInputs]);
        __syncthreads();
        const float* const line = ring + (turn + dy + 2) % 3 * kInputs * kPitch + cell;
        GD_ROLLED
        for (int p = 0; p < kInputs; ++p) {
          float values[6];
          read_six(line + p * kPitch, values);
          GD_UNROLL
          for (int dx = 0; dx < 3; ++dx) {
            add_products(response, weights + (dx * kInputs + p) * kFilters + output, values + dx);
          }
        }
      }
      __syncthreads();
      fetch<kStates * kStates>(weights, w->mixing[0]);
      __syncthreads();
      start(h, bias.state_bias + output);
      multiply(h, weights + output, rows + cell, states_in);

      const Four scale = four(scales + cell);
      GD_UNROLL
      for (int first = 0; first < kFilterPanels; first += 2) {
        const int panels = minimum(2, kFilterPanels - first);
        __syncthreads();
        if (first == 0) fetch<kFilters * kStates>(weights, w->to_state[0]);
        GD_UNROLL
        for (int panel = 0; panel < 2; ++panel) {
          if (panel >= panels) break;
          const Four gain = four(bias.gain + (first + panel) * kPanel + output);
          publish(
              mine + panel * kPanel * kPitch, response[first + panel],
              [&](float value, int o, int n) { return fabsf(value) * gain.at[o] * scale.at[n]; });
        }
        __syncthreads();
        const float* const part = weights + first * kPanel * kStates + output;
        multiply(h, part, rows + cell, minimum(panels * kPanel, filters - first * kPanel));
      }

      __syncthreads();
      fetch<kStates * kFilters>(weights, w->to_edge[0]);
      GD_UNROLL
      for (int panel = 0; panel < kStatePanels; ++panel) {
        publish(mine + panel * kPanel * kPitch, h[panel],
                [](float value, int, int) { return fmaxf(value, 0); });
      }
      __syncthreads();
      if (grid.states_out && writes && y >= top && y < bottom) {
        float* const to = next_state + grid.row(z, y, states) + x;
        GD_UNROLL
        for (int s = 0; s < kStates; ++s) {
          if (s < states) to[s * pitch] = rows[s * kPitch + thread + 1];
        }
      }
      // Edges are found two panels at a time: all at once, they would not fit the registers.
      const auto find_fluxes = [&](int first, auto& edge) {
        start(edge, bias.edge_bias + first * kPanel + output);
        multiply<kFilters>(edge, weights + first * kPanel + output, rows + cell, states);
        GD_UNROLL
        for (int k = 0; k < int(sizeof edge / sizeof(float)); ++k) {
          float& value = response[first + k / 16][k / 4 % 4][k % 4];
          // A scale of zero marks a cell outside the image, which has no flux.
          value = scale.at[k % 4] > 0 ? trained_flux(value, edge[k / 16][k / 4 % 4][k % 4]) : 0;
        }
      };
      Sums first_edges[2];
      find_fluxes(0, first_edges);
      if constexpr (kFilterPanels > 2) {
        Sums other_edges[kFilterPanels - 2];
        find_fluxes(2, other_edges);
      }

      GD_UNROLL
      for (int panel = 0; panel < kFilterPanels; ++panel) {
        __syncthreads();
        fetch<kPanel * 4 * S::kShares>(weights, w->synthesis[panel * kPanel][0]);
        publish(mine, response[panel], as_it_is);
        __syncthreads();
        // Each warp sums the outflows of one pixel of the cells.
        GD_ROLLED
        for (int first = 0; first < kPanel; first += S::kChannels == 1 ? 4 : 1) {
          GD_UNROLL
          for (int f = first; f < first + (S::kChannels == 1 ? 4 : 1); ++f) {
            float fluxes[6];
            read_six(rows + f * kPitch + cell, fluxes);
            Four shares[S::kShares / 4];
            GD_UNROLL
            for (int k = 0; k < S::kShares / 4; ++k)
              shares[k] = four(weights + (4 * f + output / 4) * S::kShares + 4 * k);
            GD_UNROLL
            for (int k = 0; k < 9 * S::kChannels; ++k) {
              const int tap = k / S::kChannels;
              GD_UNROLL
              for (int n = 0; n < 4; ++n) {
                outflow[tap / 3][k % S::kChannels][n] +=
                    shares[k / 4].at[k % 4] * fluxes[n + 2 - tap % 3];
              }
            }
          }
        }
      }
    }

    __syncthreads();
    GD_UNROLL
    for (int c = 0; c < S::kChannels; ++c) {
      Four done;
      GD_UNROLL
      for (int n = 0; n < 4; ++n) {
        done.at[n] = outflow[0][c][n];
        outflow[0][c][n] = outflow[1][c][n], outflow[1][c][n] = outflow[2][c][n],
        outflow[2][c][n] = 0;
      }
      *(Four*)(rows + (4 * c + output / 4) * kPitch + cell) = done;
    }
    __syncthreads();
    if (writes && y > top && y <= bottom) {
      const Index at = grid.row(z, y - 1, kPlanes) + x;
      const float* const u =
          ring + ((turn + 2) % 3 * kInputs + S::kSlices / 2 * kPlanes) * kPitch + thread + 2;
      GD_UNROLL
      for (int p = 0; p < kPlanes; ++p) {
        next_cells[at + p * pitch] = stepped(u[p * kPitch], noisy[at + p * pitch],
                                             rows[p * kPitch + thread], w->fidelity[p], grid.last);
      }
    }
  }
}
