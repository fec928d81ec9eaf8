// Reductions in which a whole block of threads works on one sample. Every thread must take part.
#pragma once
#include "../portable.h"

constexpr int kTeam = 256;

// Combines the values of the threads whose numbers are equal modulo `Lanes`. Each gets the result.
template <int Lanes, class T, class Combine> GD_FN T across(T value, Combine combine) {
  __shared__ T values[kTeam];
  constexpr int kGroups = Lanes < 16 ? 16 : Lanes;
  const int thread = threadIdx.x;
  __syncthreads();
  values[thread] = value;
  __syncthreads();
  if (thread < kGroups) {
    for (int n = kGroups; n < kTeam; n += kGroups) value = combine(value, values[thread + n]);
    values[thread] = value;
  }
  __syncthreads();
  value = values[thread % Lanes];
  for (int n = Lanes; n < kGroups; n += Lanes) value = combine(value, values[thread % Lanes + n]);
  return value;
}

struct Sum {
  template <class T> GD_FN T operator()(T a, T b) const { return a + b; }
};
struct Least {
  template <class T> GD_FN T operator()(T a, T b) const { return minimum(a, b); }
};
struct Most {
  template <class T> GD_FN T operator()(T a, T b) const { return maximum(a, b); }
};

// Combines `term(i)` for each i below `count`. `none` is the result for no terms.
template <int Lanes = 1, class T, class Combine, class Term>
GD_FN T reduce(int count, T none, Combine combine, Term term) {
  for (int i = threadIdx.x / Lanes; i < count; i += kTeam / Lanes) none = combine(none, T(term(i)));
  return across<Lanes>(none, combine);
}

// The lower median of the terms that are not negative, or 0. It is found one bit after another.
template <class Term> GD_FN float lower_median(int count, Term term) {
  const int terms = reduce(count, 0, Sum(), [&](int i) { return term(i) >= 0; });
  int bits = 0;
  GD_ROLLED
  for (int bit = 1 << 30; bit && terms; bit >>= 1) {
    const float trial = same_bits<float>(bits | bit);
    const int below = reduce(count, 0, Sum(), [&](int i) {
      const float value = term(i);
      return value >= 0 && !(value >= trial);
    });
    if (below <= (terms - 1) / 2) bits |= bit;
  }
  return same_bits<float>(bits);
}
