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

// A block of threads for each sample. `details` is scratch, with a value for each block.
GD_KERNEL void __launch_bounds__(kTeam, 1)
    summarise(Groups groups, const BlockStatistics* statistics, float* details,
              Placement* placements, Summary* summaries) {
  const int count = groups.blocks(), layers = groups.layers, thread = threadIdx.x;
  const Index first = blockIdx.x * groups.blocks();
  const BlockStatistics* const blocks = statistics + first;
  Placement* const placed = placements + first;
  Summary& out = summaries[blockIdx.x];
  const double infinity = same_bits<float>(0x7f800000);
  double lowest = infinity, highest = -infinity;
  GD_ROLLED
  for (int c = 0; c < 3; ++c) {
    double low = 0, high = 0;
    if (c < layers) {
      low = reduce(count, infinity, Least(), [&](int i) { return blocks[i].low[c]; });
      high = reduce(count, -infinity, Most(), [&](int i) { return blocks[i].high[c]; });
      lowest = minimum(lowest, low), highest = maximum(highest, high);
    }
    if (thread == 0) out.low[c] = low, out.high[c] = high;
  }
  const double extent = highest - lowest > 1e-300 ? highest - lowest : 1, scale = 1 / extent;

  // From here on, all is in floats. Each thread reads only the placements that it wrote.
  for (int i = thread; i < count; i += kTeam) {
    const double low = least_of(blocks[i].low, layers), high = most_of(blocks[i].high, layers);
    placed[i] = {float((low - lowest) * scale), float((high - low) * scale)};
    float median = 0;
    for (int c = 0; c < layers; ++c) median += blocks[i].quantiles[c][1] / layers;
    details[first + i] = blocks[i].holes ? -1 : median > 1e-6f ? median * placed[i].range : 0;
  }
  const float finest = lower_median(details + first, count);
  if (thread == 0) out.finest = finest * extent;

  GD_ROLLED
  for (int c = 0; c < 3; ++c) {
    const float roughness = reduce(c < layers ? count : 0, 0.0f, Sum(), [&](int i) {
      return blocks[i].holes ? 0 : placed[i].range * root(blocks[i].energies[c][2]);
    });
    if (thread == 0) out.roughness[c] = roughness * extent;
  }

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
    return root(power) / kSide * placed[i].range;
  });
  if (thread == 0) out.calmest = calmest;
}
