// Using the frames of a series together. `gpudiff/backends/numpy/series.py` defines each kernel.
//
// Arrays are stacks of planes. A frame has `slices * channels` of them, and a map of it has one for
// each slice. A window holds the same for each of its frames, and a flow has two planes for a map.
#pragma once
#include "cells.h"

// One plane's size, and how planes are grouped.
struct Planes {
  Index height, width, channels, slices;

  GD_FN Index area() const { return height * width; }
  GD_FN Index layers() const { return slices * channels; }
};

constexpr int kFlowSide = 4;  // of the blocks of a guide that share a flow
constexpr int kTaps = 6;      // of the interpolation

GD_FN Index covering(Index size, Index side) { return (size + side - 1) / side; }
GD_FN float unit_range(float x) { return minimum(maximum(x, 0.0f), 1.0f); }

// Elements are the target's values.
GD_KERNEL void weighted_sum(Span span, double a, const float* x, double b, const float* y,
                            float* sum) {
  const float first = a, second = b;
  GD_EACH(i, span) sum[i] = first * x[i] + second * y[i];
}

// Elements are the means of 2 x 2 values, and of each slice's channels.
GD_KERNEL void shrink(Span span, Planes p, const float* planes, float* __restrict__ means) {
  const Index rows = covering(p.height, 2), columns = covering(p.width, 2);
  for_each_row(span, columns, [&](Index row, Span part) {
    const Index y = 2 * (row % rows), whole = minimum(part.end, p.width / 2);
    const float share = 0.25f / p.channels;
    float* const out = means + row * columns;
    for (Index x = part.begin; x < part.end; ++x) out[x] = 0;
    for (Index c = 0; c < p.channels; ++c) {
      const float* const top = planes + (row / rows * p.channels + c) * p.area() + y * p.width;
      const float* const bottom = top + (y + 1 < p.height ? p.width : 0);
      for (Index x = part.begin; x < whole; ++x)
        out[x] += share * (top[2 * x] + top[2 * x + 1] + bottom[2 * x] + bottom[2 * x + 1]);
      if (whole < part.end) out[whole] += 2 * share * (top[2 * whole] + bottom[2 * whole]);
    }
  });
}

// Elements are the values. There are `2 * reach + 1` taps.
GD_KERNEL void blur_down(Span span, Planes p, const float* taps, Index reach, const float* planes,
                         float* __restrict__ blurred) {
  for_each_row(span, p.width, [&](Index row, Span part) {
    const Index y = row % p.height;
    float* const out = blurred + row * p.width;
    for (Index x = part.begin; x < part.end; ++x) out[x] = 0;
    for (Index n = -reach; n <= reach; ++n) {
      const float *const in = planes + (row - y + reflect(y + n, p.height)) * p.width,
                         tap = taps[n + reach];
      for (Index x = part.begin; x < part.end; ++x) out[x] += tap * in[x];
    }
  });
}

GD_KERNEL void blur_across(Span span, Planes p, const float* taps, Index reach, const float* planes,
                           float* __restrict__ blurred) {
  for_each_row(span, p.width, [&](Index row, Span part) {
    const float* const in = planes + row * p.width;
    float* const out = blurred + row * p.width;
    for (Index x = part.begin; x < part.end; ++x) out[x] = 0;
    for (Index n = -reach; n <= reach; ++n) {
      const float tap = taps[n + reach];
      const Index first = minimum(maximum(part.begin, -n), part.end);
      const Index end = maximum(minimum(part.end, p.width - n), first);
      for (Index x = part.begin; x < first; ++x) out[x] += tap * in[reflect(x + n, p.width)];
      for (Index x = first; x < end; ++x) out[x] += tap * in[x + n];
      for (Index x = end; x < part.end; ++x) out[x] += tap * in[reflect(x + n, p.width)];
    }
  });
}

// Elements are cells. `profile` has a factor on the noise for each slice.
GD_KERNEL void noise_variance(Span span, Planes p, const NoiseMap* noise, const float* profile,
                              const float* brightness, float* __restrict__ variance) {
  for_each_row(span, p.width, [&](Index row, Span part) {
    const NoiseMap& map = *noise;
    const float down = minimum((2 * (row % p.height) + 1) * map.nodes_per_pixel[0], kNodes - 1.0f);
    const int node = minimum(int(down), kNodes - 2);
    float line[kNodes], curve[kKnots];
    GD_UNROLL
    for (int k = 0; k < kNodes; ++k) {
      const float* const above = map.places + node * kNodes + k;
      line[k] = profile[row / p.height] * (*above + (above[kNodes] - *above) * (down - node));
    }
    GD_UNROLL
    for (int k = 0; k < kKnots; ++k) curve[k] = map.curve[k];
    const float darkest = map.darkest, inverse_span = map.inverse_span,
                step = map.nodes_per_pixel[1];
    const Index at = row * p.width;
    for (int x = part.begin; x < int(part.end); ++x) {
      const float knot = sqrtf(maximum((brightness[at + x] - darkest) * inverse_span, 0.0f));
      variance[at + x] =
          square(interpolate(curve, knot * (kKnots - 1)) * interpolate(line, (2 * x + 1) * step));
    }
  });
}

// Reads runs of `Side` values of a plane, from a place that is moved by a flow.
template <int Side> struct Moved {
  Index down, across;
  bool still;
  float rows[kTaps], columns[kTaps];

  GD_FN Moved(float dy, float dx) : still(dy == 0 && dx == 0) {
    down = weigh(dy, rows), across = weigh(dx, columns);
  }

  // Lagrange's polynomial through six values. Returns where the first of them is.
  static GD_FN Index weigh(float shift, float (&taps)[kTaps]) {
    const float whole = floorf(shift), t = shift - whole;
    const float a = (t + 2) * (t + 1), b = t * (t - 1), c = (t - 2) * (t - 3);
    taps[0] = (t + 1) * b * c * (-1.0f / 120), taps[1] = (t + 2) * b * c * (1.0f / 24);
    taps[2] = a * (t - 1) * c * (-1.0f / 12), taps[3] = a * t * c * (1.0f / 12);
    taps[4] = a * b * (t - 3) * (-1.0f / 24), taps[5] = a * b * (t - 2) * (1.0f / 120);
    return Index(whole) - 2;
  }

  GD_FN void read(const Planes& p, const float* plane, Index y, Index x, float (&run)[Side]) const {
    if (still && x + Side <= p.width) {
      GD_UNROLL
      for (int n = 0; n < Side; ++n) run[n] = plane[y * p.width + x + n];
      return;
    }
    float line[Side + 8] = {};  // whole vectors
    const Index left = x + across;
    const bool inside = left >= 0 && left + Side + 8 <= p.width;
    GD_UNROLL
    for (int k = 0; k < kTaps; ++k) {
      const float* const in = plane + clamp(y + down + k, p.height) * p.width;
      if (inside) {
        GD_UNROLL_ON_GPU
        for (int n = 0; n < Side + 8; ++n) line[n] += rows[k] * in[left + n];
      } else {
        GD_UNROLL_ON_GPU
        for (int n = 0; n < Side + kTaps - 1; ++n)
          line[n] += rows[k] * in[clamp(left + n, p.width)];
      }
    }
    GD_UNROLL_ON_GPU
    for (int n = 0; n < Side; ++n) {
      float sum = 0;
      GD_UNROLL
      for (int k = 0; k < kTaps; ++k) sum += columns[k] * line[n + k];
      run[n] = sum;
    }
  }
};

// A block of one map of a window.
struct Patch {
  Index map, y, x, count, index;

  GD_FN Patch(Index i, const Planes& p, Index side) {
    const Index columns = covering(p.width, side);
    count = covering(p.height, side) * columns;
    map = i / count, index = i % count, y = index / columns * side, x = index % columns * side;
  }
  // Where its value is, in the n-th of `planes` planes of its map.
  GD_FN Index at(Index n, Index planes) const { return (map * planes + n) * count + index; }
};

// Elements are the values of a flow. `scale` is 2 if it comes from the coarser level, and 0
// if there is none.
GD_KERNEL void inherit_flow(Span span, Planes p, Index scale, const float* coarse,
                            float* __restrict__ flow) {
  const Index rows = covering(p.height, 2), columns = covering(p.width, 2);
  for_each_row(span, p.width, [&](Index row, Span part) {
    const Index from = (row / p.height * rows + row % p.height / 2) * columns;
    for (Index x = part.begin; x < part.end; ++x)
      flow[row * p.width + x] = scale ? scale * coarse[from + x / 2] : 0;
  });
}

// Elements are the blocks of a window. Each gets the five sums of Lucas and Kanade's equations.
GD_KERNEL void flow_equations(Span span, Planes p, const float* own, const float* window,
                              const float* flow, const float* prior, const float* variance,
                              double stiffness, float* __restrict__ sums) {
  GD_EACH(i, span) {
    const Patch block(i, p, kFlowSide);
    const float dy = flow[block.at(0, 2)], dx = flow[block.at(1, 2)];
    const Moved<kFlowSide> moved(dy, dx);
    float yy = 0, xy = 0, xx = 0, yt = 0, xt = 0, run[kFlowSide];
    GD_ROLLED
    for (Index n = 0; n < p.channels * kFlowSide; ++n) {
      const Index layer = block.map * p.channels + n / kFlowSide, y = block.y + n % kFlowSide;
      if (y >= p.height) continue;
      moved.read(p, window + layer * p.area(), y, block.x, run);
      const float* const row = own + layer % p.layers() * p.area() + y * p.width;
      const Index up = y ? -p.width : 0, down = y + 1 < p.height ? p.width : 0;
      GD_UNROLL
      for (int k = 0; k < kFlowSide; ++k) {
        const Index x = block.x + k;
        if (x >= p.width) continue;
        const float gy = (row[x + down] - row[x + up]) / 2, change = row[x] - run[k];
        const float gx = (row[clamp(x + 1, p.width)] - row[clamp(x - 1, p.width)]) / 2;
        yy += gy * gy, xy += gy * gx, xx += gx * gx, yt += gy * change, xt += gx * change;
      }
    }
    const float pull =
        float(stiffness) * variance[block.map % p.slices * block.count + block.index];
    sums[block.at(0, 5)] = yy + pull, sums[block.at(1, 5)] = xy, sums[block.at(2, 5)] = xx + pull;
    sums[block.at(3, 5)] = yt + yy * dy + xy * dx + pull * prior[block.at(0, 2)];
    sums[block.at(4, 5)] = xt + xy * dy + xx * dx + pull * prior[block.at(1, 2)];
  }
}

// Elements are the blocks of a window, with `count` in a map.
GD_KERNEL void solve_flow(Span span, Index count, const float* sums, float* __restrict__ flow) {
  for_each_row(span, count, [&](Index map, Span part) {
    const float* const s = sums + 5 * map * count;
    for (Index i = part.begin; i < part.end; ++i) {
      const float scale = 1 / (s[i] + s[2 * count + i] + 1e-30f), yt = scale * s[3 * count + i],
                  xt = scale * s[4 * count + i];
      const float yy = scale * s[i], xy = scale * s[count + i], xx = scale * s[2 * count + i];
      const float determinant = maximum(yy * xx - xy * xy, 1e-5f);
      flow[2 * map * count + i] = minimum(maximum((xx * yt - xy * xt) / determinant, -1e4f), 1e4f);
      flow[(2 * map + 1) * count + i] =
          minimum(maximum((yy * xt - xy * yt) / determinant, -1e4f), 1e4f);
    }
  });
}

// Elements are the blocks of a window. Each gets its misfit without the flow, and with it.
GD_KERNEL void flow_misfits(Span span, Planes p, const float* own, const float* window,
                            const float* flow, const float* variance, double outlier,
                            float* __restrict__ misfits) {
  GD_EACH(i, span) {
    const Patch block(i, p, kFlowSide);
    const Moved<kFlowSide> moved(flow[block.at(0, 2)], flow[block.at(1, 2)]);
    const float large = float(outlier) * variance[block.map % p.slices * block.count + block.index];
    float before = 0, after = 0, run[kFlowSide];
    GD_ROLLED
    for (Index n = 0; n < p.channels * kFlowSide; ++n) {
      const Index layer = block.map * p.channels + n / kFlowSide, y = block.y + n % kFlowSide;
      if (y >= p.height) continue;
      const float* const other = window + layer * p.area();
      const float* const row = own + layer % p.layers() * p.area() + y * p.width;
      moved.read(p, other, y, block.x, run);
      GD_UNROLL
      for (int k = 0; k < kFlowSide; ++k) {
        const Index x = block.x + k;
        if (x >= p.width) continue;
        const float a = square(row[x] - other[y * p.width + x]), b = square(row[x] - run[k]);
        before += a / (a + large), after += b / (b + large);
      }
    }
    misfits[block.at(0, 2)] = before, misfits[block.at(1, 2)] = after;
  }
}

// Elements are the blocks of a window, with `count` in a map.
GD_KERNEL void earned_flow(Span span, Index count, const float* misfits, double least,
                           double enough, const float* flow, float* __restrict__ kept) {
  for_each_row(span, count, [&](Index map, Span part) {
    for (Index i = 2 * map * count + part.begin; i < 2 * map * count + part.end; ++i) {
      const float gain = 1 - misfits[i + count] / (misfits[i] + 1e-6f);
      const float share = unit_range((gain - float(least)) / float(enough - least));
      kept[i] = share * flow[i], kept[i + count] = share * flow[i + count];
    }
  });
}

// Elements are the blocks of a window of frames. Each cell gets the mean of its differences from
// the own frame, for each channel, and their mean square.
GD_KERNEL void cell_differences(Span span, Planes p, const float* own, const float* window,
                                const float* flow, float* __restrict__ differences,
                                float* __restrict__ squares) {
  constexpr int kSide = 2 * kFlowSide;
  GD_EACH(i, span) {
    const Patch block(i, p, kSide);
    const Moved<kSide> moved(2 * flow[block.at(0, 2)], 2 * flow[block.at(1, 2)]);
    GD_ROLLED
    for (Index y = block.y; y < block.y + kSide; y += 2) {
      const Index cell = y / 2 * (p.width / 2) + block.x / 2;
      float sums[kFlowSide] = {}, top[kSide], bottom[kSide];
      GD_ROLLED
      for (Index layer = block.map * p.channels; layer < (block.map + 1) * p.channels; ++layer) {
        const float* const row = own + layer % p.layers() * p.area() + y * p.width + block.x;
        moved.read(p, window + layer * p.area(), y, block.x, top);
        moved.read(p, window + layer * p.area(), y + 1, block.x, bottom);
        GD_UNROLL
        for (int n = 0; n < kSide; ++n) top[n] = (top[n] - row[n]) + (bottom[n] - row[p.width + n]);
        GD_UNROLL
        for (int n = 0; n < kFlowSide; ++n) {
          const float mean = (top[2 * n] + top[2 * n + 1]) / 4;
          differences[layer * (p.area() / 4) + cell + n] = mean, sums[n] += mean * mean;
        }
      }
      GD_UNROLL
      for (int n = 0; n < kFlowSide; ++n)
        squares[block.map * (p.area() / 4) + cell + n] = sums[n] / p.channels;
    }
  }
}

// What noise alone may explain, and the weights of what is left, all in units of a pixel's
// variance.
struct Tolerance {
  float fine, broad, fine_weight, broad_weight;
};

// Elements are the cells of a window's maps.
GD_KERNEL void conductance_in_time(Span span, Planes p, Tolerance tolerance, const float* votes,
                                   const float* own_variance, const float* variances,
                                   const float* squares, const float* differences,
                                   float* __restrict__ weights) {
  for_each_row(span, p.area(), [&](Index map, Span part) {
    const float* const own = own_variance + map % p.slices * p.area();
    const float vote = votes[map / p.slices], share = 1.0f / p.channels;
    float* const out = weights + map * p.area();
    for (Index i = part.begin; i < part.end; ++i) out[i] = 0;
    for (Index c = 0; c < p.channels; ++c) {
      const float* const broad = differences + (map * p.channels + c) * p.area();
      for (Index i = part.begin; i < part.end; ++i) out[i] += share * square(broad[i]);
    }
    for (Index i = part.begin; i < part.end; ++i) {
      const float inverse = 2 / (own[i] + variances[map * p.area() + i]);
      const float fine = maximum(squares[map * p.area() + i] * inverse - tolerance.fine, 0.0f);
      const float broad = maximum(out[i] * inverse - tolerance.broad, 0.0f);
      out[i] =
          vote / (1 + square(minimum(fine * tolerance.fine_weight + broad * tolerance.broad_weight,
                                     1e9f)));
    }
  });
}

// Elements are the blocks of one frame. Each cell also gets the share of the noise's variance that
// is left, and the weight of the frames that agree with it as they lie.
GD_KERNEL void merge_frames(Span span, Planes p, Index frames, const float* window,
                            const float* flow, const float* weights, float* __restrict__ merged,
                            float* __restrict__ left, float* __restrict__ unmoved) {
  constexpr int kSide = 2 * kFlowSide;
  GD_EACH(i, span) {
    const Patch block(i, p, kSide);
    GD_ROLLED
    for (Index y = block.y; y < block.y + kSide; y += 2) {
      const Index cell = y / 2 * (p.width / 2) + block.x / 2;
      float total[kFlowSide] = {}, squares[kFlowSide] = {}, still[kFlowSide] = {};
      GD_ROLLED
      for (Index map = block.map; map < frames * p.slices; map += p.slices) {
        const Index at = 2 * map * block.count + block.index;
        const float rest =
            unit_range(1 - 4 * (magnitude(flow[at]) + magnitude(flow[at + block.count])));
        GD_UNROLL
        for (int n = 0; n < kFlowSide; ++n) {
          const float weight = weights[map * (p.area() / 4) + cell + n];
          total[n] += weight, squares[n] += weight * weight, still[n] += weight * rest;
        }
      }
      GD_UNROLL
      for (int n = 0; n < kFlowSide; ++n) {
        const Index at = block.map * (p.area() / 4) + cell + n;
        left[at] = squares[n] / square(total[n]), unmoved[at] = still[n];
      }
      GD_ROLLED
      for (Index c = 0; c < p.channels; ++c) {
        float top[kSide] = {}, bottom[kSide] = {}, run[kSide], weight[kSide];
        GD_ROLLED
        for (Index map = block.map; map < frames * p.slices; map += p.slices) {
          const Index at = 2 * map * block.count + block.index;
          const Moved<kSide> moved(2 * flow[at], 2 * flow[at + block.count]);
          const float* const plane = window + (map * p.channels + c) * p.area();
          GD_UNROLL
          for (int n = 0; n < kSide; ++n) weight[n] = weights[map * (p.area() / 4) + cell + n / 2];
          moved.read(p, plane, y, block.x, run);
          GD_UNROLL_ON_GPU
          for (int n = 0; n < kSide; ++n) top[n] += weight[n] * run[n];
          moved.read(p, plane, y + 1, block.x, run);
          GD_UNROLL_ON_GPU
          for (int n = 0; n < kSide; ++n) bottom[n] += weight[n] * run[n];
        }
        float* const out = merged + (block.map * p.channels + c) * p.area() + y * p.width + block.x;
        GD_UNROLL
        for (int n = 0; n < kSide; ++n)
          out[n] = top[n] / total[n / 2], out[p.width + n] = bottom[n] / total[n / 2];
      }
    }
  }
}

// Elements are the cells of a frame's maps. Each gets the mean square, over its channels, of a - b.
GD_KERNEL void squared_distance(Span span, Planes p, const float* a, const float* b,
                                float* __restrict__ squares) {
  for_each_row(span, p.area(), [&](Index map, Span part) {
    float* const out = squares + map * p.area();
    const float share = 1.0f / p.channels;
    for (Index i = part.begin; i < part.end; ++i) out[i] = 0;
    for (Index at = map * p.channels * p.area(); at < (map + 1) * p.channels * p.area();
         at += p.area())
      for (Index i = part.begin; i < part.end; ++i) out[i] += share * square(a[at + i] - b[at + i]);
  });
}

// How much detail noise alone gives a cell, and the weight of unmoved frames that opens the gate.
struct Gate {
  float noise, shut, open;
};

// Elements are cells.
GD_KERNEL void background_gate(Span span, Gate limits, const float* detail,
                               const float* detail_left, const float* variance, const float* left,
                               const float* unmoved, float* __restrict__ gate) {
  GD_EACH(i, span) {
    const float noise = limits.noise * variance[i] * left[i];
    const float before = maximum(detail[i] - noise, 0.0f),
                after = maximum(detail_left[i] - noise, 0.0f);
    gate[i] = unit_range(1.5f - after / (before + 0.5f * noise)) *
              unit_range((unmoved[i] - limits.shut) / (limits.open - limits.shut));
  }
}

// Elements are cells.
GD_KERNEL void variance_left(Span span, double in_background, double factor, const float* variance,
                             const float* left, const float* gate, float* __restrict__ result) {
  GD_EACH(i, span) {
    const float taken = gate[i] * (2 - gate[i]) * float(in_background);
    result[i] = float(factor) * variance[i] * maximum(left[i] - taken, 0.05f * left[i]);
  }
}

// Elements are the values of a frame.
GD_KERNEL void add_gated(Span span, Planes p, const float* frame, double sign, const float* gate,
                         const float* detail, float* __restrict__ sum) {
  for_each_row(span, p.width, [&](Index row, Span part) {
    const float* const cells =
        gate + (row / p.height / p.channels * p.height + row % p.height) / 2 * (p.width / 2);
    const Index at = row * p.width;
    for (Index x = part.begin; x < part.end; ++x)
      sum[at + x] = frame[at + x] + float(sign) * cells[x / 2] * detail[at + x];
  });
}
