// One stage of trained diffusion: its weights and its arguments.
// `operations/trained/definition.py` defines it. The GD_ macros come from `models/shapes.py`.
//
// A stage works on cells of 2 x 2 pixels, held as four planes a channel. An array of cells or of
// states is indexed [slice][row][plane][column], and its rows are `pitch` long. One of states has a
// plane for each that its stage uses.
#pragma once
#include "portable.h"

constexpr int kStates = GD_STATES;

template <int Channels, int Slices, int Filters> struct Shape {
  static constexpr int kChannels = Channels, kSlices = Slices, kFilters = Filters;
  static constexpr int kPlanes = 4 * Channels, kInputs = kPlanes * Slices, kTaps = 9 * kInputs;
  static constexpr int kShares = (9 * Channels + 3) / 4 * 4;
};
template <int N> struct ShapeNumber;
template <> struct ShapeNumber<0> : Shape<GD_CHANNELS_0, GD_SLICES_0, GD_FILTERS_0> {};
template <> struct ShapeNumber<1> : Shape<GD_CHANNELS_1, GD_SLICES_1, GD_FILTERS_1> {};
template <> struct ShapeNumber<2> : Shape<GD_CHANNELS_2, GD_SLICES_2, GD_FILTERS_2> {};
template <> struct ShapeNumber<3> : Shape<GD_CHANNELS_3, GD_SLICES_3, GD_FILTERS_3> {};

// Matrices are indexed [input][output].
template <class S> struct alignas(16) Stage {
  float analysis[S::kTaps][S::kFilters];  // Taps are ordered (dy, dx, slice, plane).
  float to_state[S::kFilters][kStates];
  float spread[9][kStates];
  float mixing[kStates][kStates];
  float to_edge[kStates][S::kFilters];
  float synthesis[S::kFilters][4][S::kShares];  // by pixel of the cell, then (dy, dx, channel)
  float fidelity[S::kPlanes];
  // It uses only the first so many filters, states, and states of the stage before it.
  int filters, states, states_in;
};

// The part of a stage that depends on the image's noise.
template <class S> struct alignas(16) Adaptation {
  float gain[S::kFilters], state_bias[kStates], edge_bias[S::kFilters];
};

// Where the incoming states are: nowhere, on the same grid, or on one of half the size.
enum StatesIn { kNoStates, kSameStates, kCoarseStates };

// One level's grid of cells, and the part of it to compute.
struct Cells {
  Index slices, rows, columns, pitch;
  Index begin[3], end[3];
  Index coarse_pitch, states_in;
  Index last;  // The last stage of a level writes the change from the noisy cells.
  Index states_out;
  Index first_row;  // where row 0 lies in the whole image's grid
  Index depth;      // Each run of this many slices is an item, with its own adaptation.
  Index ring;       // If not 0, arrays hold only so many rows in turn. It is a power of two.

  GD_FN Index held(Index row) const { return kRunLength > 1 ? row & (ring - 1) : row; }
  GD_FN Index row(Index z, Index y, int planes) const {
    return held(z * rows + y) * planes * pitch;
  }
  GD_FN Index coarse_row(Index z, Index y, int planes) const {
    return held(z * (rows / 2) + y / 2) * planes * coarse_pitch;
  }
  // The n-th of the `count` slices around z. At either end, the one neighbour serves twice.
  GD_FN Index slice(Index z, int n, int count) const {
    const Index other = z + n - count / 2;
    return other < 0 || other >= slices ? clamp(2 * z - other, slices) : other;
  }
};

// Perona and Malik's rational conductance, of a learnt edge strength.
template <class V> GD_FN V trained_flux(V response, V edge) {
  return quotient(response, 1 + edge * edge);
}

// The cell after a stage.
template <class V> GD_FN V stepped(V u, V noisy, V outflow, float fidelity, bool last) {
  const V next = u - outflow - fidelity * (u - noisy);
  return last ? next - noisy : next;
}
