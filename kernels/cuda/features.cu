// The input of the network that estimates noise. `noise/examining/features.py` defines it.
#include "../sample.h"
#include "team.h"

constexpr int kPerBlock = 29, kPerChannel = 59, kPerKnot = 10;
constexpr float kFloor = 0.004f, kNoBends = 1e-7f;

// In units of the sample's range, from its lowest value.
struct Scale {
  float contrast, darkest, brightest;
};

struct Placed : Placement {
  const BlockStatistics& block;

  GD_FN Placed(const BlockStatistics& block, Placement placement)
      : Placement(placement), block(block) {}
  GD_FN float brightness(int square) const { return block.brightness[square] * range + low; }
};

GD_FN float log_size(float size) { return logf(size + kFloor); }

// A block of threads for each sample.
GD_KERNEL void __launch_bounds__(kTeam, 1)
    find_scale(Groups groups, const BlockStatistics* statistics, const Placement* placements,
               Scale* scales) {
  const int count = groups.blocks(), layers = groups.layers;
  const Index first = blockIdx.x * groups.blocks();
  const auto placed = [&](int i) { return Placed(statistics[first + i], placements[first + i]); };
  const auto activity = [&](int i) {
    const Placed at = placed(i);
    float sum = 0;
    for (int c = 0; c < layers; ++c) {
      const float* const squares = at.block.squares[c];
      sum += (2 * squares[0] + 3 * squares[1] + squares[2]) / 3;
    }
    return root(sum / layers) * at.range;
  };
  const float least = 1e-4f * reduce(count, 0.0f, Most(), activity);
  const int busy = reduce(count, 0, Sum(), [&](int i) { return activity(i) > least; });
  const float logs = reduce(count, 0.0f, Sum(), [&](int i) {
    const float value = activity(i);
    return value > least ? logf(value) : 0;
  });
  const auto brightness = [&](int i) { return placed(i / 16).brightness(i % 16); };
  const float darkest = reduce(16 * count, 2.0f, Least(), brightness);
  const float brightest = reduce(16 * count, darkest + 1e-3f, Most(), brightness);
  if (threadIdx.x == 0)
    scales[blockIdx.x] = {busy ? exp_negative(-logs / busy) : 1, darkest, brightest};
}

GD_FN float log_power(const BlockStatistics& block, int c, int y, int x, float unit) {
  return logf(block.power[c][y * kBins + x] * unit * unit + kFloor * kFloor) / 2;
}

GD_FN float twice_tanh(float x) { return 2 - 4 / (1 + exp_negative(-2 * minimum(x, 20.0f))); }

// Writes six features.
GD_FN void texture_features(const BlockStatistics& block, float unit, float* out) {
  GD_ROLLED
  for (int n = 0; n < 2; ++n) {
    const float* const means = block.bends[n];
    out[n] = twice_tanh(1.5f * means[1] / (means[0] * root(means[0]) + kNoBends * root(kNoBends)));
    const float floor = kNoBends * kNoBends;
    out[2 + n] = 3 * logf((means[2] + 3 * floor) / (3 * (square(means[0]) + floor)));
    const float* const sizes = n ? block.diagonals[0] : block.finest[0];
    float logs[16];
    GD_UNROLL
    for (int i = 0; i < 16; ++i) logs[i] = log_size(sizes[i] * unit);
    const float mean = total<16>([&](int i) { return logs[i]; }) / 16;
    out[4 + n] = 4 * root(total<16>([&](int i) { return square(logs[i] - mean); }) / 16) - 2.5f;
  }
}

// Writes six features.
GD_FN void seam_features(const BlockStatistics& block, float* out) {
  float unevenness[2], width[2], most = 0, least = 0;
  GD_UNROLL
  for (int axis = 0; axis < 2; ++axis) {
    const auto excess = [&](int i) { return 8 * block.seams[axis][i % 8] - 1; };
    const float power = total<8>([&](int i) { return square(excess(i)); }) / 8;
    unevenness[axis] = logf(root(power) + 0.03f) + 1.5f;
    width[axis] = total<8>([&](int i) { return excess(i) * excess(i + 7); }) / 4 / (power + 0.01f);
    float high = excess(0), low = high;
    for (int i = 1; i < 8; ++i) high = maximum(high, excess(i)), low = minimum(low, excess(i));
    most += high, least += low;
  }
  out[0] = maximum(unevenness[0], unevenness[1]), out[1] = minimum(unevenness[0], unevenness[1]);
  out[2] = maximum(width[0], width[1]), out[3] = minimum(width[0], width[1]);
  out[4] = most - 1, out[5] = least + 1;
}

GD_FN void channel_features(const BlockStatistics& block, int c, int layers, float unit,
                            float* out) {
  GD_ROLLED
  for (int n = 1; n < kBins * kBins; ++n) {
    const int y = n / kBins, x = n % kBins;
    const float power = log_power(block, c, y, x, unit), mirrored = log_power(block, c, x, y, unit);
    *out++ = ((y <= x ? maximum(power, mirrored) : minimum(power, mirrored)) + 1) / 1.5f;
  }
  for (int n = 0; n < 3; ++n) *out++ = (log_size(block.quantiles[c][n] * unit) + 1) / 1.5f;
  for (int n = 0; n < 2; ++n)
    *out++ = (block.sizes[c][n] * unit / (root(block.squares[c][n]) * unit + kFloor) - 0.7f) * 8;
  const float squares = block.moments[c][0];
  const float skew = block.moments[c][1] / (squares * root(squares) + 1e-15f) * 8;
  *out++ = twice_tanh(skew);
  for (int n = 0; n < 3; ++n) {
    const auto length = [&](int of) { return root(block.energies[of][n] * unit * unit + kFloor); };
    *out++ = block.products[c][n] * unit * unit / (length(c) * length(c ? c - 1 : layers - 1)) * 2;
  }
  *out++ = block.equal[c] * 3;
  float mean = 0;
  for (int n = 0; n < layers; ++n) mean += block.moments[n][0] / layers;
  *out = log_size(root(squares / (mean + 1e-20f)));
}

// Elements are blocks. The mean of `by_knot` over a sample's blocks goes to `knot_features`.
GD_KERNEL void block_features(Span span, Groups groups, const BlockStatistics* statistics,
                              const Placement* placements, const Scale* scales, Index volume,
                              float* features, float* at_knots, float* by_knot) {
  const int layers = groups.layers;
  GD_EACH(i, span) {
    const BlockStatistics& block = statistics[i];
    const Placed placed(block, placements[i]);
    const Scale scale = scales[i / groups.blocks()];
    const float unit = placed.range / scale.contrast, spread = scale.brightest - scale.darkest;
    const auto at = [&](int square) {
      const float share = (placed.brightness(square) - scale.darkest) / spread;
      return root(fminf(fmaxf(share, 0), 1)) * (GD_KNOTS - 1);
    };
    const float position = total<16>(at) / 16;
    for (int knot = 0; knot < GD_KNOTS; ++knot)
      at_knots[i * GD_KNOTS + knot] = fmaxf(1 - fabsf(position - knot), 0);

    float* const knots = by_knot + i * GD_KNOTS * kPerKnot;
    for (int n = 0; n < GD_KNOTS * kPerKnot; ++n) knots[n] = 0;
    GD_ROLLED
    for (int n = 0; n < 16; ++n) {
      float* const sums = knots + int(rintf(at(n))) * kPerKnot;
      sums[0] += 1.0f / 16;
      for (int c = 0; c < layers; ++c) {
        const float finest = block.finest[c][n] * unit;
        sums[3 * c + 1] += finest / 16, sums[3 * c + 2] += log_size(finest) / 16;
        sums[3 * c + 3] += block.diagonals[c][n] * unit / 16;
      }
    }

    float* out = features + i * (kPerBlock + layers * kPerChannel);
    const float brightness = total<16>([&](int n) { return placed.brightness(n); }) / 16;
    *out++ = position / 4 - 1.5f;
    *out++ = root(total<16>([&](int n) { return square(at(n) - position); }) / 16);
    *out++ = log_size(brightness / scale.contrast) / 2;
    *out++ = logf(spread / scale.contrast) - 3.5f;
    *out++ = layers == 3 && !volume;
    *out++ = volume;
    *out++ = 0;  // Mosaics are read on the host.
    texture_features(block, unit, out);
    seam_features(block, out + 6);
    out += 12;
    // The bins that are compared with their mirror images to show a direction.
    constexpr int kDown[] = {0, 0, 0, 0, 0, 0, 2, 2, 3, 4},
                  kAlong[] = {1, 2, 3, 4, 5, 6, 4, 6, 5, 6};
    GD_UNROLL
    for (int n = 0; n < 10; ++n) {
      const int y = kDown[n], x = kAlong[n];
      *out++ = log_power(block, 0, y, x, unit) - log_power(block, 0, x, y, unit);
    }
    GD_ROLLED
    for (int c = 0; c < layers; ++c)
      channel_features(block, c, layers, unit, out + c * kPerChannel);
  }
}

// Elements are the knots of each sample.
GD_KERNEL void knot_features(Span span, Groups groups, const float* means, float* knots,
                             float* shares) {
  GD_EACH(i, span) {
    const float share = shares[i] = means[i * kPerKnot];
    knots[i * kPerKnot] = logf(share + 1e-4f) / 3 + 1;
    for (int n = 1; n < kPerKnot; ++n) {
      const bool known = share > 0 && n <= 3 * groups.layers;
      const float mean = means[i * kPerKnot + n] / share;
      knots[i * kPerKnot + n] = known ? (n % 3 == 2 ? mean : log_size(mean)) + 1 : 0;
    }
  }
}
