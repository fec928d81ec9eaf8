// One trained stage and its gradient, for training. It is the function `model.plain_stage`, but
// several times faster than torch, because a run of cells stays in the cache through all of it.
// Images are (batch, y, x, planes). Matrices are [input][output]; taps are (dy, dx, plane).
#include <algorithm>
#include <cmath>
#include <cstring>

// The build defines IN and OUT (planes), FILTERS and STATES.
constexpr int F = FILTERS, S = STATES, kTaps = 9 * IN, kShares = 9 * OUT, kRun = 96;
constexpr int padded(int n) { return (n + 15) / 16 * 16; }
constexpr int kTapPitch = padded(kTaps), kSharePitch = padded(kShares);
#ifdef __AVX512F__
constexpr int kLanes = 16;
#else
constexpr int kLanes = 8;
#endif
// A block of a product has 16 columns, and as many rows as make twelve vectors.
constexpr int kWide = 16 / kLanes, kTall = 12 / kWide;
typedef float Vector __attribute__((vector_size(4 * kLanes), aligned(4)));

template <int Rows, int N, int Down, int Across>
void block(const float* a, const float* b, float* c, int k, bool add) {
  Vector sum[Rows * kWide];
#pragma GCC unroll 12
  for (int n = 0; n < Rows * kWide; ++n) {
    sum[n] = add ? ((Vector*)(c + n / kWide * N))[n % kWide] : Vector{};
  }
#pragma GCC unroll 4
  for (int i = 0; i < k; ++i, a += Across, b += N) {
#pragma GCC unroll 12
    for (int n = 0; n < Rows * kWide; ++n) sum[n] += a[n / kWide * Down] * ((Vector*)b)[n % kWide];
  }
#pragma GCC unroll 12
  for (int n = 0; n < Rows * kWide; ++n) ((Vector*)(c + n / kWide * N))[n % kWide] = sum[n];
}

// c[m][N] = a[m][k] b[k][N], or += that. `a` has the strides given, and m is even.
template <int N, int Down, int Across, int Rows = kTall>
void product(const float* a, const float* b, float* c, int m, int k, bool add = false) {
  const int whole = m / Rows * Rows;
  for (int j = 0; j < N; j += 16) {
    for (int i = 0; i < whole; i += Rows) {
      block<Rows, N, Down, Across>(a + i * Down, b + j, c + i * N + j, k, add);
    }
  }
  if constexpr (Rows > 2) {
    product<N, Down, Across, Rows - 2>(a + whole * Down, b, c + whole * N, m - whole, k, add);
  }
}

template <int Rows, int Columns, int Pitch = Rows> struct Transposed {
  Transposed(const float* matrix, int stride = Columns) {
    for (int i = 0; i < Rows * Columns; ++i) {
      at[i % Columns * Pitch + i / Columns] = matrix[i / Columns * stride + i % Columns];
    }
  }
  alignas(64) float at[Columns * Pitch] = {};
};

// The stage's inputs, or their gradients. `synthesis` has rows of kSharePitch.
struct Inputs {
  float *cells, *state, *gain, *state_bias, *gate_bias;
  float *analysis, *to_state, *spread, *mixing, *to_edge, *synthesis;
};

struct Grid {
  int rows, columns;
  // Calls use(tap, the neighbour or the nearest cell to it, whether it is in the image).
  template <class Use> __attribute__((flatten)) void around(long cell, Use use) const {
    const int x = int(cell) % columns, y = int(cell) / columns % rows;
    if (x > 0 && y > 0 && x + 1 < columns && y + 1 < rows) {
#pragma GCC unroll 9
      for (int tap = 0; tap < 9; ++tap) use(tap, cell + (tap / 3 - 1) * columns + tap % 3 - 1, true);
      return;
    }
    for (int dy = -1; dy <= 1; ++dy) {
      for (int dx = -1; dx <= 1; ++dx) {
        const int v = std::clamp(y + dy, 0, rows - 1) - y, u = std::clamp(x + dx, 0, columns - 1) - x;
        use(3 * dy + dx + 4, cell + v * columns + u, v == dy && u == dx);
      }
    }
  }
};

typedef float Four __attribute__((vector_size(16), aligned(4)));

template <int N> void add(float* to, const float* from) {
  for (int i = 0; i < N / 4; ++i) ((Four*)to)[i] += ((Four*)from)[i];
}

template <int N> void add(float* to, const float* a, const float* b) {
  for (int i = 0; i < N / kLanes; ++i) ((Vector*)to)[i] += ((Vector*)a)[i] * ((Vector*)b)[i];
}

alignas(64) static float taps[kRun * kTapPitch], shares[kRun * kSharePitch], size[kRun * F],
    flux[kRun * F], near[kRun * S], d_edge[kRun * F], d_z[kRun * F], d_h[kRun * S];

// Fills `taps`, `size` and `near` for a run of cells. The responses are computed if `fresh`.
static void gather(const Inputs& in, Grid grid, const float* inverse, long first, int n, int b,
                   float* __restrict z, bool fresh) {
  for (int i = 0; i < n; ++i) {
    float sum[S] = {};
    grid.around(first + i, [&](int tap, long cell, bool inside) {
      memcpy(taps + i * kTapPitch + tap * IN, in.cells + cell * IN, IN * sizeof(float));
      if (inside) add<S>(sum, in.spread + tap * S, in.state + cell * S);
    });
    memcpy(near + i * S, sum, sizeof sum);
  }
  if (fresh) product<F, kTapPitch, 1>(taps, in.analysis, z, n, kTaps);
  for (int i = 0; i < n; ++i) {
    const float scale = inverse[first + i], *gain = in.gain + b * F;
    for (int f = 0; f < F; ++f) size[i * F + f] = std::abs(z[i * F + f]) * gain[f] * scale;
  }
}

// `change` must be zero. `responses` and `edges` are kept for the gradient.
extern "C" void forward(int batch, Grid grid, const Inputs& in, const float* inverse, float* change,
                        float* next, float* responses, float* edges) {
  const long area = grid.rows * grid.columns;
  for (int b = 0; b < batch; ++b) {
    for (long first = b * area; first < (b + 1) * area; first += kRun) {
      const int n = std::min<long>(kRun, (b + 1) * area - first);
      float *z = responses + first * F, *edge = edges + first * F, *h = next + first * S;
      gather(in, grid, inverse, first, n, b, z, true);
      for (int i = 0; i < n; ++i) {
        memcpy(h + i * S, in.state_bias + b * S, S * sizeof(float));
        memcpy(edge + i * F, in.gate_bias + b * F, F * sizeof(float));
      }
      product<S, F, 1>(size, in.to_state, h, n, F, true);
      product<S, S, 1>(near, in.mixing, h, n, S, true);
      for (int i = 0; i < n * S; ++i) h[i] = std::max(h[i], 0.0f);
      product<F, S, 1>(h, in.to_edge, edge, n, S, true);
      for (int i = 0; i < n * F; ++i) flux[i] = z[i] / (1 + edge[i] * edge[i]);
      product<kSharePitch, F, 1>(flux, in.synthesis, shares, n, F);
      for (int i = 0; i < n; ++i) {
        grid.around(first + i, [&](int tap, long cell, bool inside) {
          if (inside) add<OUT>(change + cell * OUT, shares + i * kSharePitch + tap * OUT);
        });
      }
    }
  }
}

// Adds to the gradients `d`.
extern "C" void backward(int batch, Grid grid, const Inputs& in, const float* inverse,
                         const float* d_change, const float* d_next, const float* next,
                         float* responses, const float* edges, const Inputs& d) {
  const Transposed<kTaps, F, kTapPitch> analysis(in.analysis);
  const Transposed<F, kShares> synthesis(in.synthesis, kSharePitch);
  const Transposed<F, S> to_state(in.to_state);
  const Transposed<S, S> mixing(in.mixing);
  const Transposed<S, F> to_edge(in.to_edge);
  const long area = grid.rows * grid.columns;
  for (int b = 0; b < batch; ++b) {
    for (long first = b * area; first < (b + 1) * area; first += kRun) {
      const int n = std::min<long>(kRun, (b + 1) * area - first);
      const float *edge = edges + first * F, *h = next + first * S, *gain = in.gain + b * F;
      float* const z = responses + first * F;
      gather(in, grid, inverse, first, n, b, z, false);
      memset(shares, 0, sizeof shares);
      for (int i = 0; i < n; ++i) {
        grid.around(first + i, [&](int tap, long cell, bool inside) {
          if (inside) add<OUT>(shares + i * kSharePitch + tap * OUT, d_change + cell * OUT);
        });
      }
      product<F, kSharePitch, 1>(shares, synthesis.at, d_z, n, kShares);
      for (int i = 0; i < n * F; ++i) {
        const float g = 1 / (1 + edge[i] * edge[i]);
        flux[i] = z[i] * g;
        d_z[i] *= g;
        d_edge[i] = -2 * edge[i] * flux[i] * d_z[i];
      }
      product<kSharePitch, 1, F>(flux, shares, d.synthesis, F, n, true);
      product<F, 1, S>(h, d_edge, d.to_edge, S, n, true);
      memcpy(d_h, d_next + first * S, n * S * sizeof(float));
      product<S, F, 1>(d_edge, to_edge.at, d_h, n, F, true);
      for (int i = 0; i < n * S; ++i) d_h[i] = h[i] > 0 ? d_h[i] : 0;
      product<S, 1, F>(size, d_h, d.to_state, F, n, true);
      product<S, 1, S>(near, d_h, d.mixing, S, n, true);
      product<F, S, 1>(d_h, to_state.at, size, n, S);  // From here on, these two hold gradients.
      product<S, S, 1>(d_h, mixing.at, near, n, S);
      float d_gain[F] = {};
      for (int i = 0; i < n; ++i) {
        add<F>(d.gate_bias + b * F, d_edge + i * F);
        add<S>(d.state_bias + b * S, d_h + i * S);
        for (int f = 0; f < F; ++f) {
          const float d_size = size[i * F + f] * inverse[first + i], value = z[i * F + f];
          d_gain[f] += d_size * std::abs(value);
          d_z[i * F + f] += d_size * std::copysign(gain[f], value);
        }
      }
      add<F>(d.gain + b * F, d_gain);
      product<F, 1, kTapPitch>(taps, d_z, d.analysis, kTaps, n, true);
      product<kTapPitch, F, 1>(d_z, analysis.at, taps, n, F);
      for (int i = 0; i < n; ++i) {
        grid.around(first + i, [&](int tap, long cell, bool inside) {
          add<IN>(d.cells + cell * IN, taps + i * kTapPitch + tap * IN);
          if (!inside) return;
          add<S>(d.state + cell * S, in.spread + tap * S, near + i * S);
          add<S>(d.spread + tap * S, in.state + cell * S, near + i * S);
        });
      }
    }
  }
}
