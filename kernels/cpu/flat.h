// The hottest cases: the neighbour scheme on flat floats, for one channel and for three coupled.
#pragma once
#include "simd.h"

#include "../diffusion.h"

constexpr int kFlatRows = kVectorBytes == 64 ? 4 : 2;

// Without this, GCC leaves each long chain of operations in one piece, and the processor stalls.
#ifdef __clang__
#define GD_INTERLEAVED
#else
#define GD_INTERLEAVED __attribute__((optimize("schedule-insns", "sched-pressure")))
#endif

// One axis's constants, folded to save multiplications.
template <int Kind> struct FlatAxis {
  GD_FN FlatAxis(const Diffusion& plan, int axis) {
    const double sharp2 = square(plan.sharpness[axis]);
    scale = splat(float(Kind == kRational      ? 1 / sharp2
                        : Kind == kExponential ? -kLog2E * sharp2
                                               : sharp2));
    rate = splat(float(Kind == kRational ? plan.rate[axis] / sharp2 : plan.rate[axis]));
  }
  // The conductance of a squared difference. `rate` holds the factor that the rational one lacks.
  GD_FN Floats g(Floats t) const {
    if (Kind == kRational) return 1 / (t + scale);
    return Kind == kExponential ? power_of_two(t * scale) : conductance(Kind, t * scale);
  }
  Floats scale, rate;
};

// A pixel's fluxes to the right and downwards, before they are `finished` and given their rates.
struct Fluxes {
  Floats right, below, shared;
};

// `d` has each row's differences to the right and downwards.
template <int Kind, int Count>
GD_FN void fluxes(const FlatAxis<Kind>& across, const FlatAxis<Kind>& down,
                  const Floats (&d)[2 * Count], Fluxes (&result)[Count]) {
  Floats g[2 * Count];
  GD_UNROLL
  for (int n = 0; n < 2 * Count; ++n) {
    const FlatAxis<Kind>& axis = n % 2 ? down : across;
    const Floats t = d[n] * d[n];
    g[n] = Kind == kRational ? t + axis.scale : Kind == kExponential ? t * axis.scale : axis.g(t);
  }
  if (Kind == kExponential) powers_of_two(g);
  GD_UNROLL
  for (int r = 0; r < Count; ++r) {
    const Floats x = d[2 * r], z = d[2 * r + 1], a = g[2 * r], b = g[2 * r + 1];
    // One division serves both. The product overflows where neighbours differ by over about 10^9.
    result[r] = Kind == kRational ? Fluxes{x * b, z * a, 1 / (a * b)}
                                  : Fluxes{rounded(x * a), rounded(z * b), Floats{}};
  }
}

template <int Kind> GD_FN Floats finished(Floats flux, Floats shared) {
  return Kind == kRational ? rounded(flux * shared) : flux;
}

// Steps `Count` rows in place, so that the pixels and fluxes that they share stay in registers.
// `rows` has one more, the row below; `carry` is as in `Stencil`.
// Fluxes are started a vector ahead of their use, to hide their latency.
template <int Kind, bool Missing, int Count>
GD_INTERLEAVED void step_flat(const Diffusion& plan, float* const* rows, float* carry, Index width,
                              Index) {
  const FlatAxis<Kind> across(plan, kX), down(plan, kZ);
  float* row[Count + 1];
  for (int r = 0; r <= Count; ++r) row[r] = rows[r];
  const auto start = [&](Index x, Fluxes(&result)[Count]) __attribute__((always_inline)) {
    Floats d[2 * Count];
    GD_UNROLL
    for (int r = 0; r < Count; ++r) {
      const Floats centre = load(row[r] + x);
      d[2 * r] = difference(load(row[r] + x + 1), centre, Missing);
      d[2 * r + 1] = difference(load(row[r + 1] + x), centre, Missing);
    }
    fluxes<Kind, Count>(across, down, d, result);
  };
  Floats left[Count] = {};
  Fluxes now[Count], ahead[Count];
  start(0, now);
  for (Index x = 0; x < width; x += kLanes<float>) {
    start(x + kLanes<float>, ahead);
    Floats above = load(carry + x);
    GD_UNROLL
    for (int r = 0; r < Count; ++r) {
      const Floats right = finished<Kind>(now[r].right, now[r].shared);
      const Floats below = finished<Kind>(now[r].below, now[r].shared);
      const Floats moved = load(row[r] + x) + across.rate * (right - shift_in(left[r], right));
      store(row[r] + x, rounded(moved) + down.rate * (below - above));
      left[r] = right, above = below, now[r] = ahead[r];
    }
    store(carry + x, above);
  }
}

// Steps one row of three channels, `plane` apart. Differences are found two vectors ahead, and
// conductances one. What that reads past the row's end is still scratch memory, and is not used.
template <int Kind, bool Missing, bool Opponent>
GD_INTERLEAVED void step_colour(const Diffusion& plan, float* const* rows, float* carry,
                                Index width, Index plane) {
  const FlatAxis<Kind> across(plan, kX), down(plan, kZ);
  float *const here = rows[0], *const below = rows[1];
  const auto towards = [&](const float* other, Index i) __attribute__((always_inline)) {
    return difference(load(other + i), load(here + i), Missing);
  };
  const auto squared = [&](const float* other, Index x) __attribute__((always_inline)) {
    Floats t = rounded(square(towards(other, x)));
    for (int c = 1; c < 3; ++c) t += square(towards(other, c * plane + x));
    return rounded(t);
  };
  Floats left[3] = {}, gx = across.g(squared(here + 1, 0)), gz = down.g(squared(below, 0));
  Floats tx = squared(here + 1, kLanes<float>), tz = squared(below, kLanes<float>);
  for (Index x = 0; x < width; x += kLanes<float>) {
    const Floats next_gx = across.g(tx), next_gz = down.g(tz);
    tx = squared(here + 1, x + 2 * kLanes<float>), tz = squared(below, x + 2 * kLanes<float>);
    Floats moved[3];  // the new pixels; for `Opponent`, only their changes
    GD_UNROLL
    for (int c = 0; c < 3; ++c) {
      const Index i = c * plane + x;
      const Floats fx = rounded(gx * towards(here + 1, i)), fz = rounded(gz * towards(below, i));
      const Floats sideways = across.rate * (fx - shift_in(left[c], fx));
      moved[c] = rounded(Opponent ? sideways : load(here + i) + sideways);
      moved[c] += down.rate * (fz - load(carry + i));
      left[c] = fx;
      store(carry + i, fz);
      if (!Opponent) store(here + i, moved[c]);
    }
    GD_UNROLL
    for (int c = 0; Opponent && c < 3; ++c) {
      float* const at = here + c * plane + x;
      store(at, load(at) + slow_luma(moved[c], moved[0] + moved[1] + moved[2]));
    }
    gx = next_gx, gz = next_gz;
  }
}

// The kernels for one row and for `kFlatRows`. Each is null where the plan is not its case.
struct FlatSteps {
  using Kernel = void (*)(const Diffusion&, float* const*, float*, Index, Index);
  Kernel one = nullptr, several = nullptr;

  template <int Kind = 0> static FlatSteps of(const Diffusion& plan, Index channels) {
    if constexpr (Kind < kLinear) {
      if (plan.conductance != Kind) return of<Kind + 1>(plan, channels);
    }
    for (int axis : {kZ, kX}) {  // Powers of more extreme values would leave a float's range.
      if (plan.sharpness[axis] < 1e-7 || plan.sharpness[axis] > 1e7) return {};
    }
    return plan.missing ? by_color<Kind, true>(plan, channels)
                        : by_color<Kind, false>(plan, channels);
  }

  template <int Kind, bool Missing>
  static FlatSteps by_color(const Diffusion& plan, Index channels) {
    if (channels == 1) return {step_flat<Kind, Missing, 1>, step_flat<Kind, Missing, kFlatRows>};
    if (channels != 3) return {};
    if (plan.color == kOpponent) return {step_colour<Kind, Missing, true>};
    return {step_colour<Kind, Missing, false>};
  }
};
