// Finding the flow between frames from their grey guides, and reading a frame where it points.
#pragma once
#include "../packs.h"
#include "planes.h"

constexpr int kFlowSide = 4;  // of the blocks of a guide that share a flow

// Reads rows of `Side` values of a plane, from a place that is moved by a flow.
template <int Side> struct Moved {
  static constexpr int kTaps = Side == kFlowSide ? 4 : 6;  // Guides are blurred, and need fewer.
  Index down, across;
  bool still;
  float rows[kTaps], columns[kTaps];

  GD_FN Moved(float dy, float dx) : still(dy == 0 && dx == 0) {
    down = weigh(dy, rows), across = weigh(dx, columns);
  }

  // Lagrange's polynomial through four values. Returns where the first of them is.
  static GD_FN Index weigh(float shift, float (&taps)[4]) {
    const float whole = floorf(shift), t = shift - whole;
    const float a = t * (t - 1) * (1.0f / 6), b = (t + 1) * (t - 2) * 0.5f;
    taps[0] = a * (2 - t), taps[1] = b * (t - 1), taps[2] = -b * t, taps[3] = a * (t + 1);
    return Index(whole) - 1;
  }

  // The same through six.
  static GD_FN Index weigh(float shift, float (&taps)[6]) {
    const float whole = floorf(shift), t = shift - whole;
    const float a = (t + 2) * (t + 1), b = t * (t - 1), c = (t - 2) * (t - 3);
    taps[0] = (t + 1) * b * c * (-1.0f / 120), taps[1] = (t + 2) * b * c * (1.0f / 24);
    taps[2] = a * (t - 1) * c * (-1.0f / 12), taps[3] = a * t * c * (1.0f / 12);
    taps[4] = a * b * (t - 3) * (-1.0f / 24), taps[5] = a * b * (t - 2) * (1.0f / 120);
    return Index(whole) - 2;
  }

  template <int Count>
  GD_FN void read(const Planes& p, const float* plane, Index y, Index x,
                  Pack<Side> (&out)[Count]) const {
    if (still && x + Side <= p.width && y + Count <= p.height) {
      GD_UNROLL
      for (int n = 0; n < Count; ++n) out[n] = fetch<Side>(plane + (y + n) * p.width + x);
      return;
    }
    const Index top = y + down, left = x + across;
    if (top >= 0 && top + Count + kTaps - 1 <= p.height && left >= 0 && left + kWide <= p.width) {
      const float* row = plane + top * p.width + left;
      return interpolate(out, [&](int) {
        const Pack<Side> values = along(row);
        prefetch_ahead(row);
        row += p.width;
        return values;
      });
    }
    interpolate(out, [&](int n) {
      const float* const row = plane + clamp(top + n, p.height) * p.width;
      if (left >= 0 && left + kWide <= p.width) return along(row + left);
      float line[kWide];
      GD_UNROLL
      for (int k = 0; k < kWide; ++k) line[k] = row[clamp(left + k, p.width)];
      return along(line);
    });
  }

 private:
  static constexpr int kWide = Side + kTaps - 1;

  GD_FN Pack<Side> along(const float* line) const {
    Pack<Side> sum = {};
    GD_UNROLL
    for (int k = 0; k < kTaps; ++k) sum += fetch<Side>(line + k) * columns[k];
    return sum;
  }

  // Each row is interpolated along itself once, and then serves several results.
  template <int Count, class Row> GD_FN void interpolate(Pack<Side> (&out)[Count], Row row) const {
    GD_UNROLL
    for (int n = 0; n < Count + kTaps - 1; ++n) {
      const Pack<Side> values = row(n);
      if (n < Count) out[n] = Pack<Side>{};
      GD_UNROLL
      for (int k = 0; k < kTaps; ++k)
        if (n - k >= 0 && n - k < Count) out[n - k] += values * rows[k];
    }
  }
};

// A block of one map of a window. The map is that of the frame's `slice`.
struct Patch {
  Index map, slice, y, x, count, index;

  // Where its value is, in the n-th of `planes` planes of its map.
  GD_FN Index at(Index n, Index planes) const { return (map * planes + n) * count + index; }
};

template <class Use> GD_FN void for_each_patch(Span span, const Planes& p, Index side, Use use) {
  const Index rows = covering(p.height, side), columns = covering(p.width, side);
  for_each_row(span, columns, [&](Index row, Span part) {
    const Index map = row / rows, slice = map % p.slices, y = row % rows;
    for (Index x = part.begin; x < part.end; ++x)
      use(Patch{map, slice, y * side, x * side, rows * columns, y * columns + x});
  });
}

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
  for_each_patch(span, p, kFlowSide, [&](const Patch& block) {
    const float dy = flow[block.at(0, 2)], dx = flow[block.at(1, 2)];
    const Moved<kFlowSide> moved(dy, dx);
    const Pack<kFlowSide> half = within(block.x, p.width) * 0.5f;
    Pack<kFlowSide> products[5] = {}, other[kFlowSide];
    moved.read(p, window + block.map * p.area(), block.y, block.x, other);
    const float* const plane = own + block.slice * p.area();
    const auto values = [&](Index y, Index x) {
      return fetch_within(plane + y * p.width, block.x + x, p.width);
    };
    Pack<kFlowSide> above = values(maximum(block.y - 1, Index(0)), 0), here = values(block.y, 0);
    GD_UNROLL
    for (int n = 0; n < kFlowSide; ++n) {
      const Index y = block.y + n;
      if (y >= p.height) break;
      const Pack<kFlowSide> below = values(minimum(y + 1, p.height - 1), 0),
                            change = here - other[n];
      const Pack<kFlowSide> gy = (below - above) * half, gx = (values(y, 1) - values(y, -1)) * half;
      products[0] += gy * gy, products[1] += gy * gx, products[2] += gx * gx;
      products[3] += gy * change, products[4] += gx * change;
      above = here, here = below;
    }
    const float yy = total(products[0]), xy = total(products[1]), xx = total(products[2]);
    const float yt = total(products[3]), xt = total(products[4]);
    const float pull = float(stiffness) * variance[block.slice * block.count + block.index];
    sums[block.at(0, 5)] = yy + pull, sums[block.at(1, 5)] = xy, sums[block.at(2, 5)] = xx + pull;
    sums[block.at(3, 5)] = yt + yy * dy + xy * dx + pull * prior[block.at(0, 2)];
    sums[block.at(4, 5)] = xt + xy * dy + xx * dx + pull * prior[block.at(1, 2)];
  });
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
  for_each_patch(span, p, kFlowSide, [&](const Patch& block) {
    const Moved<kFlowSide> moved(flow[block.at(0, 2)], flow[block.at(1, 2)]);
    const float large = float(outlier) * variance[block.slice * block.count + block.index];
    Pack<kFlowSide> before = {}, after = {}, aligned[kFlowSide];
    const float* const other = window + block.map * p.area();
    const float* const plane = own + block.slice * p.area();
    moved.read(p, other, block.y, block.x, aligned);
    GD_UNROLL
    for (int n = 0; n < kFlowSide; ++n) {
      if (block.y + n >= p.height) break;
      const Index row = (block.y + n) * p.width;
      const Pack<kFlowSide> here = fetch_within(plane + row, block.x, p.width);
      const Pack<kFlowSide> a = square(here - fetch_within(other + row, block.x, p.width)),
                            b = square(here - aligned[n]);
      before += a / (a + large), after += b / (b + large);
    }
    const Pack<kFlowSide> counted = within(block.x, p.width);
    misfits[block.at(0, 2)] = total(before * counted),
                        misfits[block.at(1, 2)] = total(after * counted);
  });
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
