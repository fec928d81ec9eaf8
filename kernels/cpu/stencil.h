// One diffusion step on one row, in place. Each flux is computed once and used for both pixels.
#pragma once
// The vector overloads must be declared before the templates that use them.
#include "simd.h"

#include "../diffusion.h"

// Options of a step. A tuned kernel fixes them at compile time; the plain one reads the plan's.
template <int Kind, bool Central, bool Volume> struct Tuned {
  Tuned(const Diffusion&, Index, bool) {}
  static constexpr int kind = Kind, channels = 1;
  static constexpr bool central = Central, volume = Volume;
  static constexpr bool missing = false, guided = false, opponent = false;
  static constexpr int kRegisters = 1;
};

struct Plain {
  Plain(const Diffusion& plan, Index channels, bool volume)
      : kind(plan.conductance),
        channels(channels),
        central(plan.central),
        volume(volume),
        missing(plan.missing),
        guided(plan.guided()),
        opponent(plan.color == kOpponent) {}
  int kind, channels;
  bool central, volume, missing, guided, opponent;
  static constexpr int kRegisters = 0;
};

// A row, and the rows next to it along z and y. At a border, the row is its own neighbour.
template <class T> struct Rows {
  T *here, *z, *y;
};

template <class T, class Options> struct Stencil {
  using V = Vector<T>;
  Options options;
  Index width;
  Index plane;  // from one channel to the next
  T sharpness[4], rate[4];

  // Repeats the end pixels, so that no flux crosses the left and right borders.
  GD_FN void pad(T* row) const {
    for (int c = 0; c < options.channels; ++c, row += plane) {
      row[-1] = row[0];
      row[width] = row[width - 1];
    }
  }

  // The neighbour scheme's conductance between two pixels.
  GD_FN V between(const T* from, const T* to, int axis) const {
    V t = square(difference(load(to), load(from), options.missing) * sharpness[axis]);
    for (int c = 1; c < options.channels; ++c) {
      const V d = difference(load(to + c * plane), load(from + c * plane), options.missing);
      t += square(d * sharpness[axis]);
    }
    return conductance(options.kind, t);
  }

  // The central scheme's conductance at each pixel of a row.
  static void at_pixels(const Stencil s, Rows<T> before, Rows<T> after, T* g) {
    for (Index x = 0; x < s.width; x += kLanes<T>) {
      V t{};
      for (int c = 0; c < s.options.channels; ++c) {
        const Index i = c * s.plane + x;
        const auto slope = [&](const T* a, const T* b, int axis) __attribute__((always_inline)) {
          const V centre = load(after.here + i);
          const V d = central_difference(load(a + i), centre, load(b + i), s.options.missing);
          return square(d * s.sharpness[axis]);
        };
        t += slope(after.here - 1, after.here + 1, kX) + slope(before.z, after.z, kZ);
        if (s.options.volume) t += slope(before.y, after.y, kY);
      }
      store(g + x, conductance(s.options.kind, t));
    }
  }

  // `guide` holds what conductances come from: pixels, or the central scheme's values of g.
  // `carry` holds the fluxes into this row from the rows before it, and receives those out of it.
  // `spare` has room for two vectors a channel.
  static void update(const Stencil s, Rows<T> u, Rows<T> guide, Rows<T> carry, V* spare) {
    const Options o = s.options;
    if (!o.guided && !o.central) guide = u;
    V registers[2 * Options::kRegisters + 1];
    V* const left = Options::kRegisters ? registers : spare;
    V* const change = left + o.channels;
    for (int c = 0; c < o.channels; ++c) left[c] = V{};

    for (Index x = 0; x < s.width; x += kLanes<T>) {
      const auto g = [&](const T* other, int axis) __attribute__((always_inline)) {
        if (o.central) return (load(guide.here + x) + load(other + x)) / 2;
        return s.between(guide.here + x, other + x, axis);
      };
      const V gx = g(guide.here + 1, kX), gz = g(guide.z, kZ);
      const V gy = o.volume ? g(guide.y, kY) : V{};
      for (int c = 0; c < o.channels; ++c) {
        const Index i = c * s.plane + x;
        const V centre = load(u.here + i);
        const V fx = gx * difference(load(u.here + i + 1), centre, o.missing);
        const V fz = gz * difference(load(u.z + i), centre, o.missing);
        V sum = s.rate[kX] * (fx - shift_in(left[c], fx)) + s.rate[kZ] * (fz - load(carry.z + i));
        if (o.volume) {
          const V fy = gy * difference(load(u.y + i), centre, o.missing);
          sum += s.rate[kY] * (fy - load(carry.y + i));
          store(carry.y + i, fy);
        }
        left[c] = fx;
        store(carry.z + i, fz);
        if (o.opponent) {
          change[c] = sum;
        } else {
          store(u.here + i, centre + sum);
        }
      }
      if (o.opponent) {
        const V total = change[0] + change[1] + change[2];
        for (int c = 0; c < 3; ++c) {
          T* const at = u.here + c * s.plane + x;
          store(at, load(at) + slow_luma(change[c], total));
        }
      }
    }
    s.pad(u.here);
  }
};
