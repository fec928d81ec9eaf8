// The weights of one trained diffusion stage. `gpudiff/backends/numpy/trained.py` defines it.
//
// A stage works on cells of 2 x 2 pixels, held as four planes a channel. Matrices are indexed
// [input][output], and a filter's taps are ordered (plane, dy, dx).
#pragma once
#include "pixels.h"

constexpr int kStates = 32;

template <int Channels> struct alignas(16) Stage {
  static constexpr int kPlanes = 4 * Channels, kTaps = 9 * kPlanes;
  static constexpr int kFilters = Channels == 1 ? 48 : 64;
  float analysis[kTaps][kFilters];
  float sense[kFilters][kStates];
  float spread[9][kStates];
  float recall[kStates][kStates];
  float state_bias[kStates];
  float gate[kStates][kFilters];
  float gate_bias[kFilters];
  float synthesis[kFilters][kTaps];
  float fidelity[kPlanes];
};

// Perona and Malik's rational conductance, of a learnt edge strength.
template <class V> GD_FN V trained_flux(V response, V edge) {
  return response * reciprocal(1 + edge * edge);
}
