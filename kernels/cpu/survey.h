// Looking for values that are not finite.
#pragma once
#include "simd.h"

#include "rows.h"

template <class T> int survey_row(const char* row, Index stride, Index count) {
  Index x = 0;
  if (stride == sizeof(T)) {
    // Subtracting a value from itself leaves no bit set, unless the value is not finite.
    decltype(Vector<T>{} < 0) odd{};
    for (; x + kLanes<T> <= count; x += kLanes<T>) {
      const Vector<T> v = load((const T*)row + x);
      odd |= decltype(odd)(v - v);
    }
    for (int lane = 0; lane < kLanes<T>; ++lane) x = odd[lane] ? 0 : x;
  }
  int found = 0;
  for (; x < count; ++x) {
    const T value = *(const T*)(row + x * stride);
    found |= value != value ? 1 : value - value != 0 ? 2 : 0;
  }
  return found;
}

// Sets bit 0 of `found` if there is a NaN, and bit 1 if there is an infinity.
GD_KERNEL void survey(const char* source, Layout from, int* found, Box box, const int*) {
  const auto scan = from.type == kF32 ? survey_row<float> : survey_row<double>;
  // Interleaved channels make one long row.
  const bool packed = from.stride[kChannel] * from.shape[kChannel] == from.stride[kX];
  const Index channels = packed ? 1 : from.shape[kChannel];
  const Index count = from.shape[kX] * from.shape[kChannel] / channels;
  int mine = 0;
  for (Index c = 0; c < channels; ++c) {
    for (Index z = box.begin[kZ]; z < box.end[kZ]; ++z) {
      for (Index y = 0; y < from.shape[kY]; ++y) {
        mine |= scan(source + from.offset(c, z, y, 0), from.stride[packed ? kChannel : kX], count);
      }
    }
  }
  __atomic_fetch_or(found, mine, __ATOMIC_RELAXED);
}
