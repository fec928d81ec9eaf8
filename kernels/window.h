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

// Batcher's odd-even merge sort of N values, fully unrolled so that they stay in registers and
// the compiler drops each comparison that the result does not need.
template <int N> struct Network {
  template <class V> static GD_FN void order(V* v, int i, int j) {
    if (j >= N) return;
    const V low = minimum(v[i], v[j]);
    v[j] = maximum(v[i], v[j]);
    v[i] = low;
  }
  template <int First, int Count, int Gap, class V> static GD_FN void merge(V* v) {
    if constexpr (2 * Gap < Count) {
      merge<First, Count, 2 * Gap>(v);
      merge<First + Gap, Count, 2 * Gap>(v);
      GD_UNROLL
      for (int i = First + Gap; i < First + Count - Gap; i += 2 * Gap) order(v, i, i + Gap);
    } else {
      order(v, First, First + Gap);
    }
  }
  template <int First = 0, int Count = 64, class V> static GD_FN void sort(V* v) {
    if constexpr (Count > 1 && First < N) {
      sort<First, Count / 2>(v);
      sort<First + Count / 2, Count / 2>(v);
      if constexpr (First + Count / 2 < N) merge<First, Count, 1>(v);
    }
  }
};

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
    V v[Size * Size];
    GD_UNROLL
    for (int i = 0; i < Size * Size; ++i) v[i] = at(i);
    Network<Size * Size>::sort(v);
    return v[Size * Size / 2];
  }
}

template <int Size, class T, class V, class At>
GD_FN V trimmed_mean(At at, int count, int dropped) {
  V sum{};
  if constexpr (Size == 0) {
    // Each dropped value is counted as the nearest kept one, and then taken off again.
    const V low = ranked<T, V>(at, count, dropped);
    const V high = ranked<T, V>(at, count, count - 1 - dropped);
    GD_ROLLED
    for (int i = 0; i < count; ++i) sum += minimum(maximum(at(i), low), high) - low;
    return low + (sum - T(dropped) * (high - low)) / T(count - 2 * dropped);
  } else {
    V v[Size * Size];
    GD_UNROLL
    for (int i = 0; i < Size * Size; ++i) v[i] = at(i);
    Network<Size * Size>::sort(v);
    GD_UNROLL
    for (int i = 0; i < Size * Size; ++i) {
      if (minimum(i, count - 1 - i) >= dropped) sum += v[i];
    }
    return sum / T(count - 2 * dropped);
  }
}

template <class T, class V, class At> GD_FN V sigma_mean(At at, int count, T tolerance) {
  const V centre = at(count / 2);
  V sum{}, members{};
  GD_UNROLL
  for (int i = 0; i < count; ++i) {
    const V d = at(i) - centre;
    const V member = magnitude(d) <= tolerance ? V{} + 1 : V{};
    sum += member * d;
    members += member;
  }
  return centre + sum / members;
}

template <class T, class V, class At> GD_FN V nearest_pairs_mean(At at, int count) {
  const V centre = at(count / 2);
  V sum{};
  GD_UNROLL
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
