// What the rules need to know of whole samples. `noise/examining/summary.py` defines it.
#include "../sample.h"
#include "team.h"

constexpr float kPeak = 14, kMostTies = 0.25f;

GD_FN bool is_checkered(const BlockStatistics& block) {
  const auto differs = [&](int phase, int bin) {
    return square(block.phases[phase]) > 12 * block.power[0][bin] + 1e-6f;
  };
  return differs(2, 5 * kBins + 5) || (differs(0, 5) && differs(1, 5 * kBins));
}

// The median of the changing steps along some rows, as a share of `extent`.
GD_FN float typical_step(const double* planes, const Groups& groups, double extent) {
  const int depth = groups.runs * groups.layers, width = groups.width, height = groups.height;
  const int apart = maximum(depth * height * width >> 15, 4), rows = (height + apart - 1) / apart;
  const double scale = 1 / extent;
  return lower_median(depth * rows * (width - 1), [&](int i) {
    const int row = i / (width - 1);
    const double* const at = planes + groups.plane(blockIdx.x, row / rows) +
                             row % rows * apart * width + i % (width - 1);
    const double step = magnitude(at[1] - at[0]);
    return step > 0 ? float(step * scale) : -1.0f;
  });
}

// A block of threads for each sample.
GD_KERNEL void __launch_bounds__(kTeam, 1)
    summarise(const double* planes, Groups groups, const BlockStatistics* statistics,
              Summary* summaries, double* steps) {
  const int count = groups.blocks(), layers = groups.layers, thread = threadIdx.x;
  const BlockStatistics* const blocks = statistics + blockIdx.x * groups.blocks();
  Summary& out = summaries[blockIdx.x];
  const double infinity = same_bits<float>(0x7f800000);
  double lowest = infinity, highest = -infinity;
  GD_ROLLED
  for (int c = 0; c < 3; ++c) {
    double low = 0, high = 0, roughness = 0;
    if (c < layers) {
      low = reduce(count, infinity, Least(), [&](int i) { return blocks[i].low[c]; });
      high = reduce(count, -infinity, Most(), [&](int i) { return blocks[i].high[c]; });
      roughness = reduce(count, 0.0, Sum(), [&](int i) {
        return blocks[i].holes ? 0 : blocks[i].range(layers) * root(blocks[i].energies[c][2]);
      });
      lowest = minimum(lowest, low), highest = maximum(highest, high);
    }
    if (thread == 0) out.low[c] = low, out.high[c] = high, out.roughness[c] = roughness;
  }
  const double extent = highest - lowest > 1e-300 ? highest - lowest : 1;

  const int bin = minimum(thread % 64, kBins * kBins - 1);
  const float power =
      reduce<64>(count, 0.0f, Sum(), [&](int i) { return blocks[i].power[0][bin]; });
  if (thread == bin) out.power[bin] = power / count;

  const int place = thread % 64 % 16;
  const float seams = reduce<64>(count, 0.0f, Sum(), [&](int i) {
    return blocks[i].holes ? 0 : blocks[i].seams[place / 8][place % 8];
  });
  if (thread == place) out.seams[place / 8][place % 8] = seams;

  const auto tally = [&](float& to, auto term) {
    const float sum = reduce(count, 0.0f, Sum(), [&](int i) { return term(blocks[i]); });
    if (thread == 0) to = sum;
  };
  tally(out.holes, [](const BlockStatistics& b) { return b.holes; });
  tally(out.lines, [](const BlockStatistics& b) { return b.lines; });
  tally(out.whole, [](const BlockStatistics& b) { return !b.holes; });
  tally(out.coloured, [](const BlockStatistics& b) { return !b.holes && !b.grey; });
  tally(out.checkered, [](const BlockStatistics& b) { return !b.holes && is_checkered(b); });
  tally(out.peaked, [](const BlockStatistics& b) { return !b.holes && b.peak > kPeak; });

  const float calmest = reduce(count, 1.0f, Least(), [&](int i) {
    float power = 0, ties = 0;
    for (int c = 0; c < layers; ++c) {
      power += blocks[i].moments[c][0] / layers, ties = maximum(ties, blocks[i].equal[c]);
    }
    if (blocks[i].holes || ties > kMostTies) return 1.0f;
    return root(power) / kSide * float(blocks[i].range(layers) / extent);
  });
  if (thread == 0) out.calmest = calmest;

  const float finest = lower_median(count, [&](int i) {
    float median = 0;
    for (int c = 0; c < layers; ++c) median += blocks[i].quantiles[c][1] / layers;
    if (blocks[i].holes) return -1.0f;
    return median > 1e-6f ? median * float(blocks[i].range(layers) / extent) : 0.0f;
  });
  const float step = typical_step(planes, groups, extent);
  if (thread == 0) out.finest = finest * extent, steps[blockIdx.x] = step * extent;
}
