// The stencils of edge-enhancing and coherence-enhancing diffusion, which
// `operations/tensor_diffusion.py` defines. A symmetric tensor is held as its upper triangle.
#pragma once
#include "stencils.h"

template <int N> GD_FN constexpr int entry(int i, int j) {
  return i > j ? j * N - j * (j + 1) / 2 + i : i * N - i * (i + 1) / 2 + j;
}

// `guide` has one side of a Gaussian of `count` taps. Neighbours are `step` apart.
struct Blur {
  GD_STENCIL {
    const V centre = p.u();
    V sum = centre;
    GD_ROLLED
    for (Index n = 1; n <= p.count; ++n) {
      sum += p.guide[n - 1] * (difference(p.u(-n * p.step), centre, true) +
                               difference(p.u(n * p.step), centre, true));
    }
    p.put(sum);
  }
};

// The structure tensor over kappa^2, from `count` channels. It is NaN where `guide` is.
struct Structure {
  GD_STENCIL {
    V sums[N * (N + 1) / 2] = {};
    GD_ROLLED
    for (Index c = 0; c < p.count; ++c) {
      const V missing = p.g(c * p.plane) - p.g(c * p.plane), most = V{} + T(1e6);
      V slopes[N];
      GD_UNROLL
      for (int i = 0; i < N; ++i) {
        slopes[i] = minimum(maximum(p.central(i, c * p.plane) * p.scale[i], -most), most) + missing;
      }
      GD_UNROLL
      for (int n = 0; n < N * N; ++n) {
        if (n / N <= n % N) sums[entry<N>(n / N, n % N)] += slopes[n / N] * slopes[n % N];
      }
    }
    GD_UNROLL
    for (int n = 0; n < N * (N + 1) / 2; ++n) p.put(sums[n], n * p.plane);
  }
};

// One of Jacobi's rotations: it makes a[i][j] zero, and turns the eigenvectors with it.
template <int N, class V, class T>
GD_FN void rotate(V (&a)[N][N], V (&vectors)[N][N], int i, int j) {
  const V gap = a[j][j] - a[i][i], twice = 2 * a[i][j];
  const V size = magnitude(gap) + root(gap * gap + twice * twice) + T(1e-18);
  const V t = (gap < 0 ? -twice : twice) / size, c = 1 / root(1 + t * t), s = t * c;
  a[i][i] -= t * a[i][j], a[j][j] += t * a[i][j], a[i][j] = a[j][i] = V{};
  GD_UNROLL
  for (int k = 0; k < N; ++k) {
    const V vi = vectors[k][i], vj = vectors[k][j], ai = a[k][i], aj = a[k][j];
    vectors[k][i] = c * vi - s * vj, vectors[k][j] = s * vi + c * vj;
    if (k != i && k != j) a[k][i] = a[i][k] = c * ai - s * aj, a[k][j] = a[j][k] = s * ai + c * aj;
  }
}

// From the structure tensor to D: coherence-enhancing if `count` is set, with `threshold` as alpha.
struct Diffusivities {
  GD_STENCIL {
    V a[N][N], vectors[N][N], along[N];
    GD_UNROLL
    for (int n = 0; n < N * N; ++n) {
      a[n / N][n % N] = p.u(entry<N>(n / N, n % N) * p.plane);
      vectors[n / N][n % N] = V{} + T(n / N == n % N);
    }
    GD_ROLLED
    for (int sweep = 0; sweep < (N == 2 ? 1 : sizeof(T) == 4 ? 4 : 6); ++sweep) {
      GD_UNROLL
      for (int n = 0; n < N * N; ++n) {
        if (n / N < n % N) rotate<N, V, T>(a, vectors, n / N, n % N);
      }
    }
    const V largest = maximum(maximum(a[0][0], a[1][1]), a[N - 1][N - 1]);
    const V across =
        1 - exp_negative(T(3.31488) / (square(square(minimum(largest, V{} + T(1e6)))) + T(1e-20)));
    GD_UNROLL
    for (int k = 0; k < N; ++k) {
      const V coherent = exp_negative(1 / (square(largest - a[k][k]) + T(1e-20)));
      along[k] = a[k][k] == largest ? across : V{} + 1;
      if (p.count) along[k] = p.threshold + (1 - p.threshold) * coherent;
    }
    GD_UNROLL
    for (int n = 0; n < N * N; ++n) {
      if (n / N > n % N) continue;
      V sum = p.u() - p.u();  // NaN where the pixel is missing
      GD_UNROLL
      for (int k = 0; k < N; ++k) sum += vectors[n / N][k] * along[k] * vectors[n % N][k];
      p.put(sum, entry<N>(n / N, n % N) * p.plane);
    }
  }
};

// The offset of a cell's corner, whose bits say which axes it steps along, in which `sides`.
template <class P> GD_FN Index corner_offset(const P& p, int corner, int sides) {
  Index offset = 0;
  GD_UNROLL
  for (int i = 0; i < P::N; ++i)
    offset += (corner >> i & 1) * (sides >> i & 1 ? 1 : -1) * p.strides[i];
  return offset;
}

// D in the cell that ends at each pixel, over the spacing, whose inverse is in `scale`.
struct OnCells {
  GD_STENCIL {
    GD_UNROLL
    for (int n = 0; n < N * N; ++n) {
      if (n / N > n % N) continue;
      const Index plane = entry<N>(n / N, n % N) * p.plane;
      V sum{};
      GD_UNROLL
      for (int corner = 0; corner < 1 << N; ++corner)
        sum += p.u(plane + corner_offset(p, corner, 0));
      p.put(sum == sum ? sum * (p.scale[n / N] * p.scale[n % N] / (1 << N)) : V{}, plane);
    }
  }
};

// One step of `rate`, with D in `guide`. `threshold`, `guard` and `count` damp checkerboards.
// Each of the cells around the pixel is seen mirrored, so that the pixel is its first corner.
struct TensorStep {
  GD_STENCIL {
    const V centre = p.u();
    V sum{};
    GD_UNROLL_ON_GPU
    for (int sides = 0; sides < 1 << N; ++sides) {
      V modes[1 << N];
      GD_UNROLL
      for (int corner = 0; corner < 1 << N; ++corner)
        modes[corner] = p.u(corner_offset(p, corner, sides)) - centre;
      GD_UNROLL
      for (int n = 0; n < N << N; ++n) {  // A Walsh-Hadamard transform.
        const int bit = 1 << (n >> N), k = n % (1 << N);
        if (k & bit) continue;
        const V a = modes[k], b = modes[k | bit];
        modes[k] = a + b, modes[k | bit] = a - b;
      }
      const Index cell = corner_offset(p, sides, sides);
      V diagonal[N], flux{}, trace{}, least_even{};
      GD_UNROLL
      for (int i = 0; i < N; ++i) {
        trace += diagonal[i] = p.g(cell + entry<N>(i, i) * p.plane);
        flux += diagonal[i] * modes[1 << i];
      }
      GD_UNROLL
      for (int n = 0; n < N * N; ++n) {
        const int i = n / N, j = n % N;
        if (i >= j) continue;
        const V mixed = p.g(cell + entry<N>(i, j) * p.plane);
        flux += ((sides >> i ^ sides >> j) & 1 ? -mixed : mixed) * (modes[1 << i] + modes[1 << j]);
        const V size = magnitude(mixed),
                even = maximum(minimum(diagonal[i], diagonal[j]) - size, V{});
        const V damping = p.threshold * (diagonal[i] + diagonal[j] - 2 * size) +
                          (T(2) / 3 - 2 * p.threshold) * even;
        const V axial = maximum(magnitude(diagonal[i] - diagonal[j]) - T(p.count) * size, V{});
        flux += (damping + p.guard * axial) * modes[1 << i | 1 << j];
        least_even = j == 1 ? even : minimum(least_even, even);
      }
      if (N == 3)
        flux += (square(p.threshold) * trace + least_even * (T(1) / 3)) * modes[(1 << N) - 1];
      sum += flux == flux ? flux : V{};
    }
    p.put(centre - p.rate * 4 / (1 << 2 * N) * sum);
  }
};

#define GD_TENSOR_STENCILS(X) X(Blur) X(Structure) X(Diffusivities) X(OnCells) X(TensorStep)
