// A sample of an image, and what the estimate of the noise keeps of it. A sample is planes of
// floats or doubles, whose sides are whole numbers of blocks.
#pragma once
#include "portable.h"

constexpr int kSide = 16, kArea = kSide * kSide, kBins = 7;

template <class T> GD_FN T least_of(const T* of, int layers) {
  return layers == 1 ? of[0] : minimum(of[0], minimum(of[1], of[2]));
}

template <class T> GD_FN T most_of(const T* of, int layers) {
  return layers == 1 ? of[0] : maximum(of[0], maximum(of[1], of[2]));
}

// `noise/examining/statistics.py` defines and explains each number.
struct BlockStatistics {
  double low[3], high[3];
  float power[3][kBins * kBins], quantiles[3][3], sizes[3][2], squares[3][3], moments[3][2];
  float products[3][3], energies[3][3], equal[3], finest[3][16], diagonals[3][16], brightness[16];
  float bends[2][3], phases[3], seams[2][8], peak, lines, holes, grey;
};

// A block's statistics are in units of its own range. This is where that lies in the sample's.
struct Placement {
  float low, range;
};

// Of a whole sample. `noise/examining/summary.py` defines it.
struct Summary {
  double low[3], high[3], roughness[3], finest;
  float power[kBins * kBins], seams[2][8], holes, lines, whole, coloured, checkered, peaked;
  float calmest;
};

// Which planes make each sample. A block goes through a run of `layers` planes, `layer_step` apart.
// Runs start `run_step` apart, and a sample has `runs` of them: more than one only in a volume.
struct Groups {
  Index height, width, layers, layer_step, run_step, runs, samples;

  GD_FN Index blocks() const { return runs * (height / kSide) * (width / kSide); }
  // Where the n-th plane of a sample starts.
  GD_FN Index plane(Index sample, Index n) const {
    return (sample * runs * run_step + n * layer_step) * height * width;
  }
};

// The sum of `term(i)` for i below Count, in an order that suits vectors.
template <int Count, class Term> GD_FN float total(Term term) {
  float sums[8] = {}, sum = 0;
  GD_ROLLED
  for (int first = 0; first < Count; first += 8) {
    GD_VECTOR
    for (int n = 0; n < 8; ++n) sums[n] += term(first + n);
  }
  GD_UNROLL
  for (int n = 0; n < 8; ++n) sum += sums[n];
  return sum;
}
