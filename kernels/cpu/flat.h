// The hottest case: the neighbour scheme on one flat float channel. Several rows go at once, so
// that the pixels and fluxes that they share stay in registers.
#pragma once
#include "simd.h"

#include "../diffusion.h"

constexpr int kFlatRows = 4;

// One axis's flux, as `rate * of(d)`, with the constants folded to save multiplications.
template <int Kind> struct AxisFlux {
  AxisFlux(const Diffusion& plan, int axis) {
    const double sharp2 = square(plan.sharpness[axis]);
    scale = splat(float(Kind == kRational      ? 1 / sharp2
                        : Kind == kExponential ? -kLog2E * sharp2
                                               : sharp2));
    rate = splat(float(Kind == kRational ? plan.rate[axis] / sharp2 : plan.rate[axis]));
  }
  // One divider cannot keep up with both axes, so one of them `Spares` it.
  template <bool Spares> GD_FN Floats of(Floats d) const {
    if (Kind == kRational) return Spares ? quotient(d, d * d + scale) : d / (d * d + scale);
    return d *
           (Kind == kExponential ? power_of_two(d * d * scale) : conductance(Kind, d * d * scale));
  }
  Floats scale, rate;
};

// Steps `Count` rows in place. `rows` has one more, the row below; `carry` is as in `Stencil`.
template <int Kind, bool Missing, int Count>
void step_flat(const Diffusion& plan, float* const* rows, float* carry, Index width) {
  const AxisFlux<Kind> across(plan, kX), down(plan, kZ);
  float* row[Count + 1];
  for (int r = 0; r <= Count; ++r) row[r] = rows[r];
  Floats left[Count] = {};
  for (Index x = 0; x < width; x += kLanes<float>) {
    Floats above = load(carry + x), centre = load(row[0] + x);
    GD_UNROLL
    for (int r = 0; r < Count; ++r) {
      const Floats next = load(row[r + 1] + x);
      const Floats right =
          rounded(across.template of<false>(difference(load(row[r] + x + 1), centre, Missing)));
      const Floats below = rounded(down.template of<true>(difference(next, centre, Missing)));
      const Floats moved = rounded(centre + across.rate * (right - shift_in(left[r], right)));
      store(row[r] + x, moved + down.rate * (below - above));
      left[r] = right, above = below, centre = next;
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
    for (int axis : {kZ, kX}) {  // Squares of more extreme values would leave a float's range.
      if (plan.sharpness[axis] < 1e-9 || plan.sharpness[axis] > 1e9) return {};
    }
    if (plan.missing) return {step_flat<Kind, true, 1>, step_flat<Kind, true, kFlatRows>};
    return {step_flat<Kind, false, 1>, step_flat<Kind, false, kFlatRows>};
  }
};
