// The per-pixel maths of diffusion, for the GPU and the CPU alike.
#pragma once
#include "pixels.h"

enum Conductance { kExponential, kRational, kTukey, kCharbonnier, kLinear };
enum Color { kIndependent, kCoupled, kOpponent };

// g, as a function of t = (s / kappa)^2.
template <class V> GD_FN V conductance(int kind, V t) {
  switch (kind) {
    case kExponential: return exp_negative(t);
    case kRational: return reciprocal(1 + t);
    case kTukey: return square(maximum(1 - t / 2, V{})) / 2;
    case kCharbonnier: return reciprocal_root(1 + t);
    default: return V{} + 1;
  }
}

// The slope of the flux s g(s), which is g + 2 t dg/dt. The gradient of a step needs it.
template <class V> GD_FN V flux_slope(int kind, V t) {
  const V g = conductance(kind, t);
  switch (kind) {
    case kExponential: return g * (1 - 2 * minimum(t, V{} + 100));  // Beyond that, g is 0.
    case kRational: return g * (2 * g - 1);
    case kTukey: return g - minimum(t, V{} + 2) * maximum(1 - t / 2, V{});
    case kCharbonnier: return g * g * g;
    default: return g;
  }
}

// A missing pixel is NaN. It differs from nothing, so nothing flows to or from it.
template <class V> GD_FN V difference(V to, V from, bool missing) {
  const V d = to - from;
  if (!missing) return d;
  return d == d ? d : V{};
}

template <class V> GD_FN V central_difference(V before, V centre, V after, bool missing) {
  return (difference(after, centre, missing) + difference(centre, before, missing)) / 2;
}

// Rotating to luma and chroma, slowing luma to a quarter and rotating back comes to this.
template <class V> GD_FN V slow_luma(V change, V sum_of_three) { return change - sum_of_three / 4; }

// Arrays are indexed by `Axis`.
struct Diffusion {
  double sharpness[4];  // 1 / (kappa h sqrt(channels that share a conductance))
  double rate[4];       // dt / h^2
  Index radius[4];      // of the presmoothing
  Index conductance, central, color, missing;

  GD_FN bool guided() const { return radius[kZ] + radius[kY] + radius[kX] > 0; }
  // How far one step looks along an axis.
  GD_FN Index reach(int axis) const { return 1 + central + radius[axis]; }
};
