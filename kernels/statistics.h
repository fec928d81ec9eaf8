// Describing each block of a sample. `noise/examining/statistics.py` is the definition.
#pragma once
#include "cells.h"
#include "packs.h"
#include "sample.h"

using Block = float[kSide][kSide];

// On a GPU, four warps describe a block of pixels, and each has its own share of the tasks between
// two barriers. The CPU takes the tasks in turn.
constexpr int kDescribers = 128;

template <int Warp, class Task> GD_FN void share_out(int count, Task task) {
#ifdef __CUDACC__
  GD_ROLLED
  for (int n = threadIdx.x / 32 == Warp ? threadIdx.x % 32 : count; n < count; n += 32) task(n);
#else
  GD_ROLLED
  for (int n = 0; n < count; ++n) task(n);
#endif
}

GD_FN void barrier() {
#ifdef __CUDACC__
  __syncthreads();
#endif
}

// The Haar steps of luma, or of one chroma. `below` counts the smaller of the finest diagonals.
struct Details {
  float values[kArea], halves[64], fine[3 * 64], quarters[16], coarse[3 * 16], below[64];
};

// What the tasks hand on to each other, for each layer.
template <class T> struct Workspace {
  T low[3], high[3];
  Block plain[3], spectra[3], rotated[3];
  Details details[3];
  float holes[3], lines[3], differs[3];
};

// Two rows of `result`: each is the rows of `rows`, weighted by that row of `weights`.
GD_FN void combine_rows(const float* weights, const float* rows, float* result) {
  Pack<8> sums[4] = {};  // the halves of each row
  GD_ROLLED
  for (int k = 0; k < kSide; ++k) {
    GD_UNROLL
    for (int n = 0; n < 4; ++n)
      sums[n] += fetch<8>(rows + k * kSide + n % 2 * 8) * weights[n / 2 * kSide + k];
  }
  GD_UNROLL
  for (int n = 0; n < 4; ++n) put<8>(result + 8 * n, sums[n]);
}

// Luma, or a chroma, of one or three layers.
GD_FN void rotate(const Block* from, int layers, int c, float* to) {
  const float a = opponent<3>(c, 0), b = opponent<3>(c, 1), d = opponent<3>(c, 2);
  const float *const x = from[0][0], *const y = from[1][0], *const z = from[2][0];
  if (layers == 1) {
    GD_VECTOR
    for (int n = 0; n < kArea; ++n) to[n] = x[n];
  } else {
    GD_VECTOR
    for (int n = 0; n < kArea; ++n) to[n] = a * x[n] + b * y[n] + d * z[n];
  }
}

// One orthonormal Haar step. The details are sizes, with the diagonal last.
template <int Half> GD_FN void haar(const float* values, float* smooth, float* details) {
  GD_ROLLED
  for (int y = 0; y < Half; ++y) {
    const float *const top = values + 4 * y * Half, *const bottom = top + 2 * Half;
    GD_VECTOR
    for (int x = 0; x < Half; ++x) {
      const float a = (top[2 * x] + bottom[2 * x]) / 2,
                  b = (top[2 * x + 1] + bottom[2 * x + 1]) / 2;
      const float c = (top[2 * x] - bottom[2 * x]) / 2,
                  d = (top[2 * x + 1] - bottom[2 * x + 1]) / 2;
      smooth[y * Half + x] = a + b, details[y * Half + x] = fabsf(a - b);
      details[(Half + y) * Half + x] = fabsf(c + d),
                                  details[(2 * Half + y) * Half + x] = fabsf(c - d);
    }
  }
}

// The mean square, cube and fourth power of the Laplacian, inside a square of that side.
template <int Side> GD_FN void describe_bends(const float* values, float* means) {
  float sums[3][Side] = {};
  GD_ROLLED
  for (int y = 1; y < Side - 1; ++y) {
    GD_VECTOR_OR_UNROLL
    for (int x = 0; x < Side; ++x) {
      const float* const at = values + y * Side + x;
      const float bend = *at - (at[-Side] + at[Side] + at[-1] + at[1]) / 4, power = square(bend);
      sums[0][x] += power, sums[1][x] += power * bend, sums[2][x] += square(power);
    }
  }
  GD_UNROLL
  for (int n = 0; n < 3; ++n) {
    float sum = 0;
    for (int x = 1; x < Side - 1; ++x) sum += sums[n][x];
    means[n] = sum / ((Side - 2) * (Side - 2));
  }
}

GD_FN void describe_details(const Details& details, int c, float luma_scale, BlockStatistics& out) {
  const float *const fine = details.fine, *const coarse = details.coarse,
                     *const diagonal = fine + 128;
  out.sizes[c][0] = total<128>([&](int i) { return fine[i]; }) / 128;
  out.sizes[c][1] = total<48>([&](int i) { return coarse[i]; }) / 48;
  out.squares[c][0] = total<128>([&](int i) { return square(fine[i]); }) / 128;
  out.squares[c][1] = total<48>([&](int i) { return square(coarse[i]); }) / 48;
  out.squares[c][2] = total<64>([&](int i) { return square(diagonal[i]); }) / 64;
  GD_ROLLED
  for (int i = 0; i < 16; ++i) {
    const float* const at = diagonal + i / 4 * 16 + i % 4 * 2;
    out.finest[c][i] = (at[0] + at[1] + at[8] + at[9]) / 4, out.diagonals[c][i] = coarse[32 + i];
    if (c == 0) out.brightness[i] = details.quarters[i] * luma_scale;
  }
}

// How many of the finest diagonals one task ranks.
constexpr int kRanked = kRunLength > 1 ? 64 : 8;

GD_FN void count_below(Details& details, int first) {
  const float* const diagonal = details.fine + 128;
  float below[kRanked] = {};
  GD_ROLLED
  for (int k = 0; k < 64; ++k) {
    GD_VECTOR_OR_UNROLL
    for (int i = 0; i < kRanked; ++i) below[i] += diagonal[k] < diagonal[first + i] ? 1.0f : 0.0f;
  }
  GD_VECTOR_OR_UNROLL
  for (int i = 0; i < kRanked; ++i) details.below[first + i] = below[i];
}

// The largest `term(i)` for i below Count, or else 0.
template <int Count, class Term> GD_FN float largest(Term term) {
  float lanes[8] = {}, most = 0;
  GD_ROLLED
  for (int first = 0; first < Count; first += 8) {
    GD_VECTOR
    for (int n = 0; n < 8; ++n) lanes[n] = maximum(lanes[n], term(first + n));
  }
  GD_UNROLL
  for (int n = 0; n < 8; ++n) most = maximum(most, lanes[n]);
  return most;
}

// The value of rank r is the largest that has at most r others below it.
GD_FN void describe_ranks(const Details& details, float* quantiles) {
  const float *const diagonal = details.fine + 128, *const below = details.below;
  const auto of_rank = [=](float rank) {
    return largest<64>([=](int i) { return diagonal[i] * float(below[i] <= rank); });
  };
  quantiles[0] = of_rank(12), quantiles[1] = of_rank(32), quantiles[2] = of_rank(63);
}

GD_FN int bin_start(int bin) { return bin < 4 ? bin : bin == 4 ? 5 : 4 * (bin - 3); }

GD_FN void describe_power(const Block& spectrum, float* power) {
  GD_ROLLED
  for (int i = 0; i < kBins; ++i) {
    float row[kSide] = {};
    GD_ROLLED
    for (int y = bin_start(i); y < bin_start(i + 1); ++y) {
      GD_VECTOR_OR_UNROLL
      for (int x = 0; x < kSide; ++x) row[x] += square(spectrum[y][x]);
    }
    const float scale = 1.0f / (bin_start(i + 1) - bin_start(i));
    GD_UNROLL
    for (int j = 0; j < kBins; ++j) {
      float sum = 0;
      for (int x = bin_start(j); x < bin_start(j + 1); ++x) sum += row[x];
      power[i * kBins + j] = sum * scale * (1.0f / (bin_start(j + 1) - bin_start(j)));
    }
  }
}

GD_FN float band_product(const Block& a, const Block& b, int top, int left, int side) {
  float sum = 0;
  GD_ROLLED
  for (int y = top; y < top + side; ++y) {
    float row = 0;
    for (int x = left; x < left + side; ++x) row += a[y][x] * b[y][x];
    sum += row;
  }
  return sum;
}

constexpr float kTiny = 1e-6f, kRootOfTiny = 1e-3f;

// `along` and `beside` are the strides across the seams, and from one line to the next.
GD_FN void describe_seams(const float* luma, int along, int beside, float* seams) {
  float sum = 0;
  GD_ROLLED
  for (int place = 4; place < 12; ++place) {
    const float size = total<kSide>([=](int line) {
      const float* const at = luma + line * beside + place * along;
      return fabsf(at[along] - at[-2 * along] - 3 * (at[0] - at[-along])) + kRootOfTiny;
    });
    seams[place % 8] = size;
    sum += size;
  }
  GD_UNROLL
  for (int place = 0; place < 8; ++place) seams[place] /= sum;
}

GD_FN float highest_peak(const Block& spectrum) {
  float peak = 0;
  GD_ROLLED
  for (int bin = 4; bin < kBins; ++bin) {
    const int inner = bin_start(bin), outer = bin_start(bin + 1);
    float most = 0, sum = 0;
    GD_ROLLED
    for (int y = 0; y < outer; ++y) {
      for (int x = y < inner ? inner : 0; x < outer; ++x) {
        most = maximum(most, square(spectrum[y][x]));
        sum += square(spectrum[y][x]);
      }
    }
    peak = maximum(peak, most / (sum / (outer * outer - inner * inner) + kTiny));
  }
  return peak;
}

template <class T> GD_FN void find_range(const T* first, Index pitch, T& low, T& high) {
  constexpr int kAtOnce = 32 / sizeof(T);
  T lows[kAtOnce], highs[kAtOnce];
  GD_UNROLL
  for (int n = 0; n < kAtOnce; ++n) lows[n] = same_bits<float>(0x7f800000), highs[n] = -lows[n];
  GD_ROLLED
  for (int i = 0; i < kArea; i += kAtOnce) {
    const T* const at = first + i / kSide * pitch + i % kSide;
    GD_VECTOR_OR_UNROLL
    for (int n = 0; n < kAtOnce; ++n)
      lows[n] = minimum(at[n], lows[n]), highs[n] = maximum(at[n], highs[n]);
  }
  GD_UNROLL
  for (int n = 1; n < kAtOnce; ++n)
    lows[0] = minimum(lows[0], lows[n]), highs[0] = maximum(highs[0], highs[n]);
  low = lows[0], high = highs[0];
}

// A row as 0 to 1. A quarter of any range is finite, and its reciprocal is not denormal.
template <class T> GD_FN void read_row(const T* row, T lowest, T highest, float* plain) {
  const T start = lowest / 4, range = highest / 4 - start;
  const T scale = range > T(sizeof(T) == 4 ? 1e-37 : 1e-300) ? 1 / range : 1;
  GD_VECTOR_OR_UNROLL
  for (int x = 0; x < kSide; ++x) plain[x] = float((row[x] / 4 - start) * scale);
}

GD_FN void describe_moments(const float* v, float* moments) {
  const float mean = total<kArea>([=](int i) { return v[i]; }) / kArea;
  moments[0] = total<kArea>([=](int i) { return square(v[i] - mean); });
  moments[1] = total<kArea>([=](int i) { return square(v[i] - mean) * (v[i] - mean); });
}

// Returns how many rows and columns are constant.
GD_FN float describe_ties(const Block& plain, float& equal) {
  const float* const v = plain[0];
  float across[kArea], down[kSide] = {}, lines = 0;
  GD_VECTOR
  for (int i = 0; i < kArea - 1; ++i) across[i] = fabsf(v[i + 1] - v[i]);
  GD_ROLLED
  for (int y = 0; y < kSide; ++y) {
    across[y * kSide + kSide - 1] = 0;
    GD_VECTOR_OR_UNROLL
    for (int x = 0; x < kSide; ++x) down[x] += fabsf(plain[y][x] - plain[0][x]);
  }
  equal = 1 - total<kArea>([&](int i) { return across[i] == 0 ? 0.0f : 1.0f; }) / (kArea - kSide);
  GD_ROLLED
  for (int n = 0; n < kSide; ++n) {
    const float* const row = across + n * kSide;
    const bool even = row[0] + row[7] == 0 && total<kSide>([=](int x) { return row[x]; }) == 0;
    lines += even + (down[n] == 0);
  }
  return lines;
}

// The i-th block of the samples: row by row, and run by run. `cosines` is the DCT, and then its
// transpose.
template <class T>
GD_FN void describe_block(Index i, const T* sample, const Groups& groups, const float* cosines,
                          Workspace<T>& work, BlockStatistics& out) {
  const Index columns = groups.width / kSide, rows = groups.height / kSide;
  const Index top =
      i / columns / rows * groups.run_step * groups.height + i / columns % rows * kSide;
  const T* const first = sample + top * groups.width + i % columns * kSide;
  const Index layer_stride = groups.layer_step * groups.height * groups.width;
  const int layers = groups.layers;

  share_out<0>(layers, [&](int c) {
    find_range(first + c * layer_stride, groups.width, work.low[c], work.high[c]);
    out.low[c] = work.low[c], out.high[c] = work.high[c];
  });
  barrier();
  share_out<0>(layers * kSide, [&](int n) {
    const T* const row = first + n / kSide * layer_stride + n % kSide * groups.width;
    read_row(row, least_of(work.low, layers), most_of(work.high, layers),
             work.plain[n / kSide][n % kSide]);
  });
  barrier();

  share_out<0>(layers, [&](int c) {
    const float *const v = work.plain[c][0], *const other = work.plain[0][0];
    describe_moments(v, out.moments[c]);
    work.holes[c] = total<kArea>([=](int n) { return v[n] == v[n] ? 0.0f : 1.0f; });
    work.differs[c] = total<kArea>([=](int n) { return fabsf(v[n] - other[n]) > 0 ? 1.0f : 0.0f; });
  });
  share_out<1>(layers, [&](int c) { work.lines[c] = describe_ties(work.plain[c], out.equal[c]); });
  share_out<2>(layers * kSide / 2, [&](int n) {
    const int c = 2 * n / kSide, y = 2 * n % kSide;
    float halfway[2 * kSide];
    combine_rows(cosines + y * kSide, work.plain[c][0], halfway);
    combine_rows(halfway, cosines + kArea, work.spectra[c][y]);
  });
  share_out<3>(layers, [&](int c) {
    Details& details = work.details[c];
    rotate(work.plain, layers, c, details.values);
    haar<8>(details.values, details.halves, details.fine);
    haar<4>(details.halves, details.quarters, details.coarse);
  });
  barrier();

  share_out<0>(layers * 64 / kRanked,
               [&](int n) { count_below(work.details[n * kRanked / 64], n * kRanked % 64); });
  share_out<1>(layers, [&](int c) {
    describe_details(work.details[c], c, layers == 1 ? 0.25f : 0.25f * opponent<3>(0, 0), out);
  });
  share_out<2>(1, [&](int) {
    const Details& luma = work.details[0];
    describe_bends<kSide>(luma.values, out.bends[0]), describe_bends<8>(luma.halves, out.bends[1]);
    describe_seams(luma.values, kSide, 1, out.seams[0]);
    describe_seams(luma.values, 1, kSide, out.seams[1]);
  });
  share_out<3>(layers, [&](int c) { rotate(work.spectra, layers, c, work.rotated[c][0]); });
  barrier();

  share_out<0>(layers, [&](int c) { describe_power(work.rotated[c], out.power[c]); });
  share_out<1>(layers, [&](int c) { describe_ranks(work.details[c], out.quantiles[c]); });
  share_out<2>(layers, [&](int c) {
    const Block &own = work.spectra[c], &other = work.spectra[c ? c - 1 : layers - 1];
    GD_UNROLL
    for (int band = 0; band < 3; ++band) {
      const int start = band * (band + 1) * 3 / 2, left = maximum(start, 1),
                side = band ? 4 + band : 3;
      out.energies[c][band] = band_product(own, own, start, left, side);
      out.products[c][band] = band_product(own, other, start, left, side);
    }
  });
  share_out<3>(1, [&](int) {
    const Block& luma = work.rotated[0];
    out.phases[0] = luma[0][15], out.phases[1] = luma[15][0], out.phases[2] = luma[15][15];
    out.peak = highest_peak(luma);
    const auto sum = [=](const float* of) { return layers == 1 ? of[0] : of[0] + of[1] + of[2]; };
    out.holes = sum(work.holes), out.lines = sum(work.lines), out.grey = !sum(work.differs);
  });
}
