// The hottest case: the neighbour scheme on one flat float channel. Several rows go at once, so
// that the pixels and fluxes that they share stay in registers.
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
  GD_FN Floats g(Floats d) const {
    return Kind == kExponential ? power_of_two(d * d * scale) : conductance(Kind, d * d * scale);
  }
  Floats scale, rate;
};

// A pixel's fluxes to the right and downwards, before they are `finished` and given their rates.
struct Fluxes {
  Floats right, below, shared;
};

template <int Kind>
GD_FN Fluxes fluxes(const FlatAxis<Kind>& across, const FlatAxis<Kind>& down, Floats x, Floats z) {
  if (Kind != kRational) return {rounded(x * across.g(x)), rounded(z * down.g(z)), Floats{}};
  // One division serves both. The product overflows where neighbours differ by over about 10^9.
  const Floats a = x * x + across.scale, b = z * z + down.scale;
  return {x * b, z * a, 1 / (a * b)};
}

template <int Kind> GD_FN Floats finished(Floats flux, Floats shared) {
  return Kind == kRational ? rounded(flux * shared) : flux;
}

// Steps `Count` rows in place. `rows` has one more, the row below; `carry` is as in `Stencil`.
// Fluxes are started a vector ahead of their use, to hide their latency.
template <int Kind, bool Missing, int Count>
GD_INTERLEAVED void step_flat(const Diffusion& plan, float* const* rows, float* carry,
                              Index width) {
  const FlatAxis<Kind> across(plan, kX), down(plan, kZ);
  float* row[Count + 1];
  for (int r = 0; r <= Count; ++r) row[r] = rows[r];
  const auto start = [&](int r, Index x) __attribute__((always_inline)) {
    const Floats centre = load(row[r] + x);
    return fluxes(across, down, difference(load(row[r] + x + 1), centre, Missing),
                  difference(load(row[r + 1] + x), centre, Missing));
  };
  Floats left[Count] = {};
  Fluxes now[Count], ahead[Count];
  GD_UNROLL
  for (int r = 0; r < Count; ++r) now[r] = start(r, 0);
  for (Index x = 0; x < width; x += kLanes<float>) {
    GD_UNROLL
    for (int r = 0; r < Count; ++r) ahead[r] = start(r, x + kLanes<float>);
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
  for (int r = 0; r < Count; ++r) row[r][width] = row[r][width - 1];
}

// The kernels for one row and for `kFlatRows`. They are null where the plan is not their case.
struct FlatSteps {
  using Kernel = void (*)(const Diffusion&, float* const*, float*, Index);
  Kernel one = nullptr, several = nullptr;

  template <int Kind = 0> static FlatSteps of(const Diffusion& plan) {
    if constexpr (Kind < kLinear) {
      if (plan.conductance != Kind) return of<Kind + 1>(plan);
    }
    for (int axis : {kZ, kX}) {  // Powers of more extreme values would leave a float's range.
      if (plan.sharpness[axis] < 1e-7 || plan.sharpness[axis] > 1e7) return {};
    }
    if (plan.missing) return {step_flat<Kind, true, 1>, step_flat<Kind, true, kFlatRows>};
    return {step_flat<Kind, false, 1>, step_flat<Kind, false, kFlatRows>};
  }
};
