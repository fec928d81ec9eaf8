// Finding the flow between frames, and reading a frame where it points.
#pragma once
#include "planes.h"

constexpr int kFlowSide = 4;  // of the blocks of a guide that share a flow
constexpr int kTaps = 6;      // of the interpolation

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
