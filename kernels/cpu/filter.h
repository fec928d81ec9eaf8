// Window filters: a ring of padded rows, reduced a vector of pixels at a time.
#pragma once
#include "simd.h"

#include "../window.h"
#include "rows.h"

struct FilterJob {
  const char* source;
  Layout from;
  char* target;
  Layout to;
  Window window;
  Box box;
  const volatile int* cancelled;
  int& failed;
};

// Row y of channel c, with `size / 2` border pixels on each side.
template <class T> void read_padded(const FilterJob& job, Index c, Index y, T* row) {
  const Index width = job.from.shape[kX], radius = job.window.size / 2;
  y = job.window.source(y, job.from.shape[kZ]);
  if (y < 0) {
    memset(row, 0, (width + 2 * radius) * sizeof(T));
    return;
  }
  row += radius;
  read_run(job.source + job.from.offset(c, y, 0, 0), job.from, width, row);
  for (Index j = 0; j < radius; ++j) {
    for (Index x : {-1 - j, width + j}) {
      const Index from = job.window.source(x, width);
      row[x] = from < 0 ? T(0) : row[from];
    }
  }
}

template <class T, int Kind, int Size> void filter_rows(const FilterJob& job) {
  const Window window = job.window;
  const Index size = Size ? Size : window.size, width = job.from.shape[kX];
  const Index pitch = round_up(width + size, kLanes<T>) + kLanes<T>, top = job.box.begin[kZ];
  Scratch<T> ring((size + 1) * pitch, job.failed);
  T* const out = ring.data() + size * pitch;
  Scratch<const T*> pointers(size * size, job.failed);
  const T** const cells = pointers.data();
  if (job.failed) return;
  for (Index c = job.box.begin[kChannel]; c < job.box.end[kChannel]; ++c) {
    for (Index y = top; y < job.box.end[kZ]; ++y) {
      const T* rows[Size + 1];
      for (Index j = 0; j < size; ++j) {
        T* const row = ring.data() + (y + j) % size * pitch;
        if (y == top || j == size - 1) read_padded(job, c, y + j - size / 2, row);
        if (Size) rows[j] = row;
        for (Index i = 0; !Size && i < size; ++i) cells[j * size + i] = row + i;
      }
      for (Index x = 0; x < width; x += kLanes<T>) {
        if (*job.cancelled) return;
        const auto at = [&](int i) __attribute__((always_inline)) {
          return load((Size ? rows[i / size] + i % size : cells[i]) + x);
        };
        store(out + x, reduce<Kind, Size, T, Vector<T>>(at, window));
      }
      write_run(out, width, job.target + job.to.offset(c, y, 0, 0), job.to);
    }
  }
}

// Sorting has a network for each of the small sizes.
template <class T, int Kind> void filter_sorted(const FilterJob& job) {
  switch (job.window.size) {
    case 3: return filter_rows<T, Kind, 3>(job);
    case 5: return filter_rows<T, Kind, 5>(job);
    case 7: return filter_rows<T, Kind, 7>(job);
    default: return filter_rows<std::conditional_t<kIsInteger<T>, float, T>, Kind, 0>(job);
  }
}

template <class T> void filter_floats(const FilterJob& job) {
  switch (job.window.reduction) {
    case kMedian: return filter_sorted<T, kMedian>(job);
    case kTrimmedMean: return filter_sorted<T, kTrimmedMean>(job);
    case kSigma: return filter_rows<T, kSigma, 0>(job);
    default: return filter_rows<T, kNearestPairs, 0>(job);
  }
}

GD_KERNEL int filter(const char* source, Layout from, char* target, Layout to, Window window,
                     Index work_type, Box box, const int* cancelled) {
  int failed = 0;
  const FilterJob job{source, from, target, to, window, box, cancelled, failed};
  // A median needs no arithmetic, and four times as many bytes as floats fit a vector.
  if (window.reduction == kMedian && from.type == kU8) {
    filter_sorted<unsigned char, kMedian>(job);
  } else {
    work_type == kF64 ? filter_floats<double>(job) : filter_floats<float>(job);
  }
  return failed;
}
