// Reductions in which a whole block of threads works on one sample. Every thread must take part.
#pragma once
#include "../portable.h"

constexpr int kTeam = 256;

// Combines the values of the threads whose numbers are equal modulo `Lanes`. Each gets the result.
template <int Lanes, class T, class Combine> GD_FN T across(T value, Combine combine) {
  __shared__ T values[kTeam];
  const int thread = threadIdx.x;
  __syncthreads();
  values[thread] = value;
  __syncthreads();
  GD_UNROLL
  for (int left = kTeam; left > Lanes; left /= 4) {
    const int next = maximum(left / 4, Lanes);
    if (thread < next) {
      for (int n = next; n < left; n += next) value = combine(value, values[thread + n]);
      values[thread] = value;
    }
    __syncthreads();
  }
  return values[thread % Lanes];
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

unsigned bits_like(float);
unsigned long long bits_like(double);

// The lower median of the values that are not negative, or 0. It is found one bit after another,
// since such values are in the order of their bits, and the others come after them.
template <class T> GD_FN T lower_median(const T* values, int count) {
  using Bits = decltype(bits_like(T()));
  constexpr Bits kSign = Bits(1) << (8 * sizeof(T) - 1);
  const auto below = [=](Bits limit) {
    int found = 0;
#pragma unroll 8
    for (int i = threadIdx.x; i < count; i += kTeam) found += same_bits<Bits>(values[i]) < limit;
    return across<1>(found, Sum());
  };
  const int terms = below(kSign);
  Bits bits = 0;
  GD_ROLLED
  for (Bits bit = kSign >> 1; bit && terms; bit >>= 1) {
    if (below(bits | bit) <= (terms - 1) / 2) bits |= bit;
  }
  return same_bits<T>(bits);
}
