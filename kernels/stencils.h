// The filters with a 3 x 3 stencil, for the GPU and the CPU alike: speckle-reducing diffusion,
// ITK's three, and the gradient of Perona-Malik's. Their modules in `operations` define them.
//
// A stencil is a struct whose `apply` computes one pixel, or one vector of pixels, through `Pixel`.
#pragma once
#include "diffusion.h"

// The part of a stack of padded planes that a stencil visits. A flat image has one slice.
struct Grid {
  Index shape[3], stride[3], plane, first, axes;
};

// A stencil's constants. Each stencil says what they mean to it.
struct Terms {
  double scale[3];  // for z, y and x
  double rate, threshold, guard;
  Index count, step;
};

// One place in the planes. `Access` reads and writes a number or a vector. Axes count from 0 to N.
// Without `Missing`, no pixel may be NaN.
template <class Access, int Axes, bool Missing = true> struct Pixel {
  using T = typename Access::Number;
  using V = typename Access::Value;
  static constexpr int N = Axes;

  const T *source, *guide;
  T* target;
  Index at, z, y, x, plane, strides[Axes];
  T scale[Axes], rate, threshold, guard;
  Index count, step;

  GD_FN Pixel(const Grid& grid, const Terms& terms, const T* source, const T* guide, T* target)
      : source(source),
        guide(guide),
        target(target),
        plane(grid.plane),
        rate(terms.rate),
        threshold(terms.threshold),
        guard(terms.guard),
        count(terms.count),
        step(terms.step) {
    GD_UNROLL
    for (int i = 0; i < N; ++i) {
      strides[i] = i == N - 1 ? 1 : grid.stride[3 - N + i], scale[i] = terms.scale[3 - N + i];
    }
  }
  GD_FN void move(const Grid& grid, Index slice, Index row, Index column) {
    z = slice, y = row, x = column, at = grid.first + z * grid.stride[0] + y * grid.stride[1] + x;
  }
  GD_FN V u(Index offset = 0) const { return Access::read(source + at + offset); }
  GD_FN V g(Index offset = 0) const { return Access::read(guide + at + offset); }
  GD_FN void put(V value, Index offset = 0) const { Access::write(target + at + offset, value); }
  // The difference to the neighbour on one side of an axis.
  GD_FN V rise(int axis, int side) const {
    return difference(u(side * strides[axis]), u(), Missing);
  }
  GD_FN V central(int axis, Index offset = 0) const {
    return central_difference(u(offset - strides[axis]), u(offset), u(offset + strides[axis]),
                              Missing);
  }
};

#define GD_STENCIL                                                                   \
  template <class P, class V = typename P::V, class T = typename P::T, int N = P::N> \
  static GD_FN void apply(const P& p)

// `scale` has each neighbour's weight, `threshold` is q0^2, and `rate` is dt.
struct SpeckleConductance {
  GD_STENCIL {
    // The sums go by axes, which keeps the chain between the two divisions short.
    V before[N], after[N], laplacian{};
    GD_UNROLL
    for (int i = 0; i < N; ++i) {
      before[i] = p.rise(i, -1), after[i] = p.rise(i, 1);
      laplacian += p.scale[i] * (before[i] + after[i]);
    }
    const T q0 = p.threshold;
    const V mean = p.u() + laplacian, inverse = 1 / mean;
    V divisor = q0 * q0 - square(laplacian * inverse);
    GD_UNROLL
    for (int i = 0; i < N; ++i)
      divisor += 2 * p.scale[i] * (square(before[i] * inverse) + square(after[i] * inverse));
    p.put(mean > 0 ? minimum(q0 * (1 + q0) / divisor, V{} + 1) : V{});
  }
};

// A face takes the conductance of its later pixel.
struct SpeckleStep {
  GD_STENCIL {
    V sum{};
    GD_UNROLL
    for (int i = 0; i < N; ++i)
      sum += p.scale[i] * (p.g() * p.rise(i, -1) + p.g(p.strides[i]) * p.rise(i, 1));
    p.put(p.u() + p.rate * sum);
  }
};

// For each run of `count` rows of the `step` that there are, writes a row of the sums of the
// squared gradient, and a row of the counts of pixels that are not missing.
struct GradientEnergy {
  GD_STENCIL {
    const Index pitch = p.strides[N - 2], runs = (p.step + p.count - 1) / p.count;
    V energy{}, known{};
    const Index end = minimum((p.y + 1) * p.count, p.step);
    GD_ROLLED
    for (Index y = p.y * p.count; y < end; ++y) {
      const Index offset = (y - p.y) * pitch;
      GD_UNROLL
      for (int i = 0; i < N; ++i) energy += square(p.central(i, offset) * p.scale[i]);
      known += p.u(offset) == p.u(offset) ? V{} + 1 : V{};
    }
    const Index row = (p.z * runs + p.y) * 2 * pitch + p.x - p.at;
    p.put(energy, row), p.put(known, row + pitch);
  }
};

// `scale` turns a difference into a slope, `threshold` is 1 / K, and `rate` is dt.
template <bool Curvature> struct ItkDiffusion {
  GD_STENCIL {
    V slopes[N], speed{}, above{}, below{};
    GD_UNROLL
    for (int j = 0; j < N; ++j) slopes[j] = p.central(j);
    GD_UNROLL
    for (int n = 0; n < 2 * N; ++n) {
      const int i = n / 2, side = n % 2 * 2 - 1;
      const V d = p.rise(i, side) * p.scale[i];
      V m = d * d;
      GD_UNROLL
      for (int j = 0; j < N; ++j) {
        if (j != i) m += square((slopes[j] + p.central(j, side * p.strides[i])) * (p.scale[j] / 2));
      }
      V flux = exp_negative(m * p.threshold) * d;
      if (Curvature) {
        flux *= reciprocal_root(m + p.guard);
        above += square(maximum(d, V{})), below += square(minimum(d, V{}));
      }
      speed += flux;
    }
    if (Curvature) speed *= root(speed > 0 ? above : below);
    p.put(p.u() + p.rate * speed);
  }
};
using GradientDiffusion = ItkDiffusion<false>;
using CurvatureDiffusion = ItkDiffusion<true>;

// As above, but `threshold` is the unit of the differences, which `scale` divides by.
struct CurvatureFlow {
  GD_STENCIL {
    V slopes[N], bends[N], speed{}, steepness{};
    GD_UNROLL
    for (int i = 0; i < N; ++i) {
      const V after = p.rise(i, 1), before = p.rise(i, -1);
      slopes[i] = (after - before) * (p.scale[i] / 2);
      bends[i] = (after + before) * (p.scale[i] * p.threshold * p.scale[i]);
      steepness += square(slopes[i]);
    }
    GD_UNROLL
    for (int n = 0; n < N * N; ++n) {
      const int i = n / N, j = n % N;
      if (i >= j) continue;
      const V twist = p.central(j, p.strides[i]) - p.central(j, -p.strides[i]);
      speed += square(slopes[i]) * bends[j] + square(slopes[j]) * bends[i];
      speed -= slopes[i] * slopes[j] * (twist * (p.scale[i] * p.threshold * p.scale[j]));
    }
    p.put(p.u() + (steepness < p.guard ? V{} : p.rate * (speed / steepness)));
  }
};

// One Perona-Malik step, on planes whose margin is NaN. `scale` is 1 / h^2, `threshold` is
// 1 / kappa, `rate` is dt, and `count` the conductance, unless `Kind` names one.
template <int Kind> struct StepWith {
  GD_STENCIL {
    V sum{};
    GD_UNROLL
    for (int n = 0; n < 2 * N; ++n) {
      const V d = p.rise(n / 2, n % 2 * 2 - 1);
      const T weight = p.scale[n / 2];
      sum += weight * conductance(Kind < 0 ? p.count : Kind, weight * square(d * p.threshold)) * d;
    }
    p.put(p.u() + p.rate * sum);
  }
};

// Its adjoint. The source is the gradient after the step, and the guide the image before it.
template <int Kind> struct AdjointWith {
  GD_STENCIL {
    V sum{};
    GD_UNROLL
    for (int n = 0; n < 2 * N; ++n) {
      const Index to = (n % 2 * 2 - 1) * p.strides[n / 2];
      const V d = p.g(to) - p.g();
      const T weight = p.scale[n / 2];
      const V slope = flux_slope(Kind < 0 ? p.count : Kind, weight * square(d * p.threshold));
      sum += d == d ? weight * slope * (p.u(to) - p.u()) : V{};
    }
    p.put(p.u() + p.rate * sum);
  }
};

// With the default conductance fixed, the compiler interleaves a pixel's exponentials.
template <template <int> class With> struct ByConductance {
  GD_STENCIL { p.count == kExponential ? With<kExponential>::apply(p) : With<-1>::apply(p); }
};
using DiffusionStep = ByConductance<StepWith>;
using DiffusionAdjoint = ByConductance<AdjointWith>;

// The CPU's library has an entry point for each of these.
#define GD_STENCILS(X)  \
  X(SpeckleConductance) \
  X(SpeckleStep)        \
  X(GradientEnergy)     \
  X(GradientDiffusion) X(CurvatureDiffusion) X(CurvatureFlow) X(DiffusionStep) X(DiffusionAdjoint)

// Fills `reach` lines of the margin on both sides of an axis, which is `padded` lines long with its
// margins. A line has `inner` values of `size` bytes. Elements are the values to write.
GD_KERNEL void mirror(Span span, char* planes, Index size, Index padded, Index margin, Index length,
                      Index reach, Index inner, Index sign) {
  for_each_row(span, 2 * reach * inner, [&](Index outer, Span part) {
    const auto fill = [&](auto* lines) {
      lines += (outer * padded + margin) * inner;
      for (Index i = part.begin, n = inner > 1 ? i / inner : i; i < part.end; ++n) {
        const Index to = n < reach ? -1 - n : length + n - reach, from = reflect(to, length);
        for (const Index end = minimum((n + 1) * inner, part.end); i < end; ++i) {
          lines[(to - n) * inner + i] = sign * lines[(from - n) * inner + i];
        }
      }
    };
    size == 4 ? fill((float*)planes) : fill((double*)planes);
  });
}
