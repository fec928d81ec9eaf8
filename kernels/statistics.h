// Describing each block of a sample. `noise/examining/statistics.py` is the definition.
#pragma once
#include "cells.h"
#include "sample.h"

using Block = float[kSide][kSide];

// Each row of `result` is the rows of `rows`, weighted by that row of `weights`.
GD_FN void combine_rows(const float* weights, const float* rows, Block& result) {
  GD_ROLLED
  for (int i = 0; i < kSide; i += 2) {
    float sums[2][kSide] = {};
    GD_ROLLED
    for (int k = 0; k < kSide; ++k) {
      GD_VECTOR
      for (int x = 0; x < kSide; ++x) {
        sums[0][x] += weights[i * kSide + k] * rows[k * kSide + x];
        sums[1][x] += weights[(i + 1) * kSide + k] * rows[k * kSide + x];
      }
    }
    GD_VECTOR
    for (int x = 0; x < kSide; ++x) result[i][x] = sums[0][x], result[i + 1][x] = sums[1][x];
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
    GD_VECTOR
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

GD_FN void describe_details(const float* values, int c, float luma_scale, BlockStatistics& out) {
  float halves[64], fine[3 * 64], quarters[16], coarse[3 * 16];
  haar<8>(values, halves, fine);
  haar<4>(halves, quarters, coarse);
  if (c == 0) describe_bends<kSide>(values, out.bends[0]), describe_bends<8>(halves, out.bends[1]);
  const float* const diagonal = fine + 128;
  out.sizes[c][0] = total<128>([&](int i) { return fine[i]; }) / 128;
  out.sizes[c][1] = total<48>([&](int i) { return coarse[i]; }) / 48;
  out.squares[c][0] = total<128>([&](int i) { return square(fine[i]); }) / 128;
  out.squares[c][1] = total<48>([&](int i) { return square(coarse[i]); }) / 48;
  out.squares[c][2] = total<64>([&](int i) { return square(diagonal[i]); }) / 64;
  // The value of rank r is the largest that has at most r others below it.
  float below[64] = {}, ranked[3] = {};
  GD_ROLLED
  for (int k = 0; k < 64; ++k) {
    GD_VECTOR
    for (int i = 0; i < 64; ++i) below[i] += diagonal[k] < diagonal[i] ? 1.0f : 0.0f;
  }
  GD_ROLLED
  for (int i = 0; i < 64; ++i) {
    ranked[0] = maximum(ranked[0], diagonal[i] * float(below[i] <= 12));
    ranked[1] = maximum(ranked[1], diagonal[i] * float(below[i] <= 32));
    ranked[2] = maximum(ranked[2], diagonal[i]);
  }
  GD_UNROLL
  for (int n = 0; n < 3; ++n) out.quantiles[c][n] = ranked[n];
  GD_ROLLED
  for (int i = 0; i < 16; ++i) {
    const float* const at = diagonal + i / 4 * 16 + i % 4 * 2;
    out.finest[c][i] = (at[0] + at[1] + at[8] + at[9]) / 4, out.diagonals[c][i] = coarse[32 + i];
    if (c == 0) out.brightness[i] = quarters[i] * luma_scale;
  }
}

GD_FN int bin_start(int bin) { return bin < 4 ? bin : bin == 4 ? 5 : 4 * (bin - 3); }

GD_FN void describe_power(const Block& spectrum, float* power) {
  GD_ROLLED
  for (int i = 0; i < kBins; ++i) {
    float row[kSide] = {};
    GD_ROLLED
    for (int y = bin_start(i); y < bin_start(i + 1); ++y) {
      GD_VECTOR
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

// Reads a block as 0 to 1, and notes its range and its holes.
GD_FN void read_block(const double* first, const Groups& groups, Block* plain,
                      BlockStatistics& out) {
  const Index layer_stride = groups.layer_step * groups.height * groups.width;
  const double infinity = same_bits<float>(0x7f800000);
  double lowest = infinity, highest = -infinity;
  GD_ROLLED
  for (int c = 0; c < groups.layers; ++c) {
    double lows[4], highs[4];
    GD_UNROLL
    for (int n = 0; n < 4; ++n) lows[n] = infinity, highs[n] = -infinity;
    GD_ROLLED
    for (int i = 0; i < kArea; i += 4) {
      const double* const at = first + c * layer_stride + i / kSide * groups.width + i % kSide;
      GD_VECTOR
      for (int n = 0; n < 4; ++n)
        lows[n] = minimum(at[n], lows[n]), highs[n] = maximum(at[n], highs[n]);
    }
    out.low[c] = minimum(minimum(lows[0], lows[1]), minimum(lows[2], lows[3]));
    out.high[c] = maximum(maximum(highs[0], highs[1]), maximum(highs[2], highs[3]));
    lowest = minimum(lowest, out.low[c]), highest = maximum(highest, out.high[c]);
  }
  const double scale = highest - lowest > 1e-300 ? 1 / (highest - lowest) : 1;
  out.holes = 0;
  GD_ROLLED
  for (int c = 0; c < groups.layers; ++c) {
    GD_ROLLED
    for (int y = 0; y < kSide; ++y) {
      const double* const row = first + c * layer_stride + y * groups.width;
      GD_VECTOR
      for (int x = 0; x < kSide; ++x) plain[c][y][x] = float((row[x] - lowest) * scale);
    }
    const float* const v = plain[c][0];
    out.holes += total<kArea>([=](int i) { return v[i] == v[i] ? 0.0f : 1.0f; });
  }
}

GD_FN void describe_pixels(const Block* plain, int layers, BlockStatistics& out) {
  out.lines = 0, out.grey = 1;
  GD_ROLLED
  for (int c = 0; c < layers; ++c) {
    const float *const v = plain[c][0], *const other = plain[0][0];
    const float mean = total<kArea>([=](int i) { return v[i]; }) / kArea;
    out.moments[c][0] = total<kArea>([=](int i) { return square(v[i] - mean); });
    out.moments[c][1] = total<kArea>([=](int i) { return square(v[i] - mean) * (v[i] - mean); });
    if (total<kArea>([=](int i) { return fabsf(v[i] - other[i]) > 0 ? 1.0f : 0.0f; }) > 0)
      out.grey = 0;
    float across[kArea], down[kSide] = {};
    GD_VECTOR
    for (int i = 0; i < kArea - 1; ++i) across[i] = fabsf(v[i + 1] - v[i]);
    GD_ROLLED
    for (int y = 0; y < kSide; ++y) {
      across[y * kSide + kSide - 1] = 0;
      GD_VECTOR
      for (int x = 0; x < kSide; ++x) down[x] += fabsf(plain[c][y][x] - plain[c][0][x]);
    }
    const float unequal = total<kArea>([&](int i) { return across[i] == 0 ? 0.0f : 1.0f; });
    out.equal[c] = 1 - unequal / (kArea - kSide);
    GD_ROLLED
    for (int n = 0; n < kSide; ++n) {
      const float* const row = across + n * kSide;
      const bool even = row[0] + row[7] == 0 && total<kSide>([=](int x) { return row[x]; }) == 0;
      out.lines += even + (down[n] == 0);
    }
  }
}

// Elements are blocks: row by row, and run by run. `cosines` is the DCT, and then its
// transpose.
GD_KERNEL void describe_blocks(Span span, const double* sample, Groups groups, const float* cosines,
                               BlockStatistics* statistics) {
  const Index columns = groups.width / kSide, rows = groups.height / kSide;
  const int layers = groups.layers;
  GD_EACH(i, span) {
    BlockStatistics& out = statistics[i];
    const Index top =
        i / columns / rows * groups.run_step * groups.height + i / columns % rows * kSide;
    Block plain[3], spectra[3], work;
    read_block(sample + top * groups.width + i % columns * kSide, groups, plain, out);
    describe_pixels(plain, layers, out);
    GD_ROLLED
    for (int c = 0; c < layers; ++c) {
      combine_rows(cosines, plain[c][0], work);
      combine_rows(work[0], cosines + kArea, spectra[c]);
    }
    GD_ROLLED
    for (int c = 0; c < layers; ++c) {
      GD_UNROLL
      for (int band = 0; band < 3; ++band) {
        const int top = band * (band + 1) * 3 / 2, left = maximum(top, 1),
                  side = band ? 4 + band : 3;
        out.energies[c][band] = band_product(spectra[c], spectra[c], top, left, side);
        out.products[c][band] =
            band_product(spectra[c], spectra[c ? c - 1 : layers - 1], top, left, side);
      }
      const auto rotate = [&](const Block* from) {
        const float a = opponent<3>(c, 0), b = opponent<3>(c, 1), d = opponent<3>(c, 2);
        const float *const x = from[0][0], *const y = from[1][0], *const z = from[2][0];
        float* const to = work[0];
        if (layers == 1) {
          GD_VECTOR
          for (int n = 0; n < kArea; ++n) to[n] = x[n];
        } else {
          GD_VECTOR
          for (int n = 0; n < kArea; ++n) to[n] = a * x[n] + b * y[n] + d * z[n];
        }
      };
      rotate(plain);
      describe_details(work[0], c, layers == 1 ? 0.25f : 0.25f * opponent<3>(0, 0), out);
      if (c == 0) {
        describe_seams(work[0], kSide, 1, out.seams[0]);
        describe_seams(work[0], 1, kSide, out.seams[1]);
      }
      rotate(spectra);
      describe_power(work, out.power[c]);
      if (c == 0) {
        out.phases[0] = work[0][15], out.phases[1] = work[15][0], out.phases[2] = work[15][15];
        out.peak = highest_peak(work);
      }
    }
  }
}
