// The plain diffusion kernels: one step a launch, one thread a pixel, every option.
// Images here are contiguous. `shape` says how large they are.
#include "../diffusion.h"

// A pixel of one group of channels that share a conductance.
struct Site {
  Index plane;       // from one channel to the next
  int channels;      // in the group
  Index step[4][2];  // to the neighbours on each axis; 0 at a border

  GD_FN Site(Index i, const Layout& layout, const Diffusion& plan) {
    channels = plan.color == kIndependent ? 1 : int(layout.shape[kChannel]);
    plane = 1;
    GD_UNROLL
    for (int axis = kX; axis >= kZ; --axis) {
      const Index length = layout.shape[axis], position = i / plane % length;
      step[axis][0] = position > 0 ? -plane : 0;
      step[axis][1] = position + 1 < length ? plane : 0;
      plane *= length;
    }
  }
};

template <class T>
__global__ void blur(Span span, const T* source, T* target, Index stride, Index length,
                     const double* taps, Index radius) {
  GD_EACH(i, span) {
    const Index position = i / stride % length;
    const T centre = source[i];
    const auto rise = [=](Index j) {
      return difference(source[i + (reflect(position + j, length) - position) * stride], centre,
                        true);
    };
    T sum = centre;
    for (Index j = 1; j <= radius; ++j) sum += T(taps[j - 1]) * (rise(-j) + rise(j));
    target[i] = sum;
  }
}

template <class T>
__global__ void central_conductance(Span span, const T* guide, T* g, Layout shape, Diffusion plan) {
  GD_EACH(i, span) {
    const Site site(i, shape, plan);
    T t = 0;
    for (int c = 0; c < site.channels; ++c) {
      const T* const p = guide + i + c * site.plane;
      GD_UNROLL
      for (int axis = kZ; axis <= kX; ++axis) {
        const T d = central_difference(p[site.step[axis][0]], *p, p[site.step[axis][1]], true);
        t += square(d * T(plan.sharpness[axis]));
      }
    }
    g[i] = conductance(plan.conductance, t);
  }
}

// `guide` holds what conductances come from: pixels, or the central scheme's values of g.
template <class T>
__global__ void step(Span span, const T* source, const T* guide, T* target, Layout shape,
                     Diffusion plan) {
  GD_EACH(i, span) {
    const Site site(i, shape, plan);
    T weight[4][2];
    GD_UNROLL
    for (int n = 2 * kZ; n < 8; ++n) {
      const Index to = site.step[n / 2][n % 2];
      T g = 0;
      if (to && plan.central) {
        g = (guide[i] + guide[i + to]) / 2;
      } else if (to) {
        T t = 0;
        for (int c = 0; c < site.channels; ++c) {
          const T* const p = guide + i + c * site.plane;
          t += square(difference(p[to], *p, true) * T(plan.sharpness[n / 2]));
        }
        g = conductance(plan.conductance, t);
      }
      weight[n / 2][n % 2] = g * T(plan.rate[n / 2]);
    }
    const auto change = [&](int c) {
      const T* const p = source + i + c * site.plane;
      T sum = 0;
      GD_UNROLL
      for (int n = 2 * kZ; n < 8; ++n) {
        sum += weight[n / 2][n % 2] * difference(p[site.step[n / 2][n % 2]], *p, true);
      }
      return sum;
    };
    const T total = plan.color == kOpponent ? change(0) + change(1) + change(2) : 0;
    for (int c = 0; c < site.channels; ++c) {
      target[i + c * site.plane] = source[i + c * site.plane] + slow_luma(change(c), total);
    }
  }
}
