// The window filters' reductions. `at(i)` is the window's i-th value, in row order.
#pragma once
#include "pixels.h"

enum Reduction { kMedian, kTrimmedMean, kSigma, kNearestPairs };
enum Border { kReflect, kNearest, kConstant };

struct Window {
  double tolerance;  // of the sigma filter
  Index reduction, size, border;
  Index dropped;  // from each end, by the trimmed mean

  // Where position i of an axis is read from; -1 stands for a zero.
  GD_FN Index source(Index i, Index length) const {
    if (i >= 0 && i < length) return i;
    return border == kReflect ? reflect(i, length) : border == kNearest ? clamp(i, length) : -1;
  }
};

// The comparisons of Batcher's odd-even merge sort of N values.
template <int N> struct Network {
  int count = 0, low[N * N] = {}, high[N * N] = {};
  GD_FN constexpr Network() {
    for (int half = 1; half < N; half *= 2) {
      for (int gap = half; gap > 0; gap /= 2) {
        for (int i = gap % half; i + gap < N; ++i) {
          const bool leads = (i - gap % half) / gap % 2 == 0;
          if (!leads || i / (2 * half) != (i + gap) / (2 * half)) continue;
          low[count] = i, high[count] = i + gap, ++count;
        }
      }
    }
  }
};
template <int N> constexpr Network<N> kNetwork{};
template <int N, int K> constexpr int kFirst = kNetwork<N>.low[K];
template <int N, int K> constexpr int kSecond = kNetwork<N>.high[K];

// Indices<0, ..., N - 1>. NVRTC has no standard library.
template <int... I> struct Indices {};
template <int N, int... I> GD_FN auto doubled(Indices<I...>) {
  if constexpr (N % 2) {
    return Indices<I..., (N / 2 + I)..., N - 1>{};
  } else {
    return Indices<I..., (N / 2 + I)...>{};
  }
}
template <int N> GD_FN auto up_to() {
  if constexpr (N == 0) {
    return Indices<>{};
  } else {
    return doubled<N>(up_to<N / 2>());
  }
}

// The middle of N values, or the sum of all but the `dropped` lowest and highest. With constant
// indices in one function, the values live in registers from the compiler's first pass on, and
// it drops each comparison that the result does not need. Loops compile far more slowly.
template <bool Middle, int N, class V, class At, int... I, int... K>
GD_FN V from_sorted(At at, int dropped, Indices<I...>, Indices<K...>) {
  V v[N], lower, sum{};
  ((v[I] = at(I)), ...);
  [[maybe_unused]] const int in_order[] = {
      (lower = minimum(v[kFirst<N, K>], v[kSecond<N, K>]),
       v[kSecond<N, K>] = maximum(v[kFirst<N, K>], v[kSecond<N, K>]), v[kFirst<N, K>] = lower,
       0)...};
  if constexpr (!Middle) ((sum += minimum(I, N - 1 - I) < dropped ? V{} : v[I]), ...);
  return Middle ? v[N / 2] : sum;
}
template <bool Middle, int N, class V, class At> GD_FN V from_sorted(At at, int dropped) {
  return from_sorted<Middle, N, V>(at, dropped, up_to<N>(), up_to<kNetwork<N>.count>());
}

int integer_like(float);
long long integer_like(double);
template <class V> auto integer_like(V v) -> decltype(v < v);

// The value of a given rank, for windows too large to sort. Its size is found a bit at a time,
// since floats of one sign are ordered as their bits are.
template <class T, class V, class At> GD_FN V ranked(At at, int count, int rank) {
  using Bits = decltype(integer_like(V{}));
  const auto at_most = [=](V limit) {
    V found{};
    GD_ROLLED
    for (int i = 0; i < count; ++i) found = at(i) <= limit ? found + 1 : found;
    return found;
  };
  const V one = V{} + 1;
  const V sign = at_most(V{}) > T(rank) ? -one : one;
  Bits bits{};
  GD_ROLLED
  for (int bit = 8 * sizeof(T) - 2; bit >= 0; --bit) {
    const Bits trial = bits | ((Bits{} + 1) << bit);
    const V limit = sign * same_bits<V>(trial);
    const V surplus = limit == limit ? sign * (at_most(limit) - T(rank + 0.5)) : one;
    bits = surplus < 0 ? trial : bits;
  }
  // `limit` is now the answer or the float just below it.
  const V limit = sign * same_bits<V>(bits);
  const V spare = at_most(limit) - T(rank);
  V above = V{} + T(same_bits<float>(0x7f800000)), below = -above;
  GD_ROLLED
  for (int i = 0; i < count; ++i) {
    above = at(i) > limit ? minimum(above, at(i)) : above;
    below = at(i) <= limit ? maximum(below, at(i)) : below;
  }
  return spare > 0 ? below : above;
}

// In all of these, Size is the window's side, or 0 if that is known only at run time.
template <int Size, class T, class V, class At> GD_FN V median(At at, int count) {
  if constexpr (Size == 0) {
    return ranked<T, V>(at, count, count / 2);
  } else {
    return from_sorted<true, Size * Size, V>(at, 0);
  }
}

template <int Size, class T, class V, class At>
GD_FN V trimmed_mean(At at, int count, int dropped) {
  if constexpr (Size == 0) {
    V sum{};
    // Each dropped value is counted as the nearest kept one, and then taken off again.
    const V low = ranked<T, V>(at, count, dropped);
    const V high = ranked<T, V>(at, count, count - 1 - dropped);
    GD_ROLLED
    for (int i = 0; i < count; ++i) sum += minimum(maximum(at(i), low), high) - low;
    return low + (sum - T(dropped) * (high - low)) / T(count - 2 * dropped);
  } else {
    return from_sorted<false, Size * Size, V>(at, dropped) / T(count - 2 * dropped);
  }
}

template <class T, class V, class At> GD_FN V sigma_mean(At at, int count, T tolerance) {
  const V centre = at(count / 2);
  V sum{}, members{};
  GD_UNROLL_ON_GPU
  for (int i = 0; i < count; ++i) {
    const V d = at(i) - centre;
    const auto member = magnitude(d) <= tolerance;
    sum = member ? sum + d : sum;
    members = member ? members + 1 : members;
  }
  return centre + sum / members;
}

template <class T, class V, class At> GD_FN V nearest_pairs_mean(At at, int count) {
  const V centre = at(count / 2);
  V sum{};
  GD_UNROLL_ON_GPU
  for (int i = 0; i < count / 2; ++i) {
    const V a = at(i) - centre, b = at(count - 1 - i) - centre;
    sum += magnitude(a) < magnitude(b) ? a : magnitude(b) < magnitude(a) ? b : (a + b) / 2;
  }
  return centre + sum / T(count / 2 + 1);
}

template <int Kind, int Size, class T, class V, class At> GD_FN V reduce(At at, const Window& w) {
  const int count = Size ? Size * Size : int(w.size * w.size);
  if constexpr (Kind == kMedian) {
    return median<Size, T, V>(at, count);
  } else if constexpr (Kind == kTrimmedMean) {
    return trimmed_mean<Size, T, V>(at, count, int(w.dropped));
  } else if constexpr (Kind == kSigma) {
    return sigma_mean<T, V>(at, count, T(w.tolerance));
  } else {
    return nearest_pairs_mean<T, V>(at, count);
  }
}
