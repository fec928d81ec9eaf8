// Before and after the trained stages: scaling, finding faulty pixels, filling them, and writing
// the result. `repair.py` and `definition.py` in `operations/trained` define and explain each
// kernel. Images are (layers, height, width) floats: the source, mirrored out to a whole number of
// cells.
#pragma once
#include "pixels.h"

constexpr int kPaddings = 4;

struct Levels {
  double offset, unit, share, grain, farthest, low[3], high[3];
  Index channels;
};

struct Faults {
  double pepper, salt, hot_height, padding[kPaddings];  // NaN or infinite where there is none
  Index padding_line[kPaddings], least_alike, least_line;
};

// Images of one size can share launches. Their layers then follow each other.
struct Item {
  Index source, target;  // in bytes, from the first item's
  Levels levels;
  Faults faults;
};

// In an image, a pixel to fill is NaN, or infinite if it is padding.
GD_FN bool is_known(float value) { return value - value == 0; }

// The source's values around one pixel, with mirrored borders.
struct Around {
  const char* plane;
  Index row_stride, stride, type, height, width, y, x;

  GD_FN Around(const char* source, const Layout& from, Index layer, Index y, Index x)
      : plane(source + layer * from.stride[kChannel]),
        row_stride(from.stride[kZ]),
        stride(from.stride[kX]),
        type(from.type),
        height(from.shape[kZ]),
        width(from.shape[kX]),
        y(reflect(y, height)),
        x(reflect(x, width)) {}

  GD_FN double operator()(Index dy, Index dx) const {
    const Index at = reflect(y + dy, height) * row_stride + reflect(x + dx, width) * stride;
    return read_pixel<double>(plane + at, type);
  }
};

GD_FN bool on_line(const Around& at, double value, Index least) {
  GD_ROLLED
  for (int direction = 5; direction < 9; ++direction) {
    const int dy = direction / 3 - 1, dx = direction % 3 - 1;
    Index length = 1;
    GD_ROLLED
    for (int sign = -1; sign <= 1; sign += 2) {
      for (Index n = sign; length < least && at(n * dy, n * dx) == value; n += sign) ++length;
    }
    if (length >= least) return true;
  }
  return false;
}

GD_FN bool is_speck(const Around& at, double value, const Faults& faults) {
  if (value != faults.pepper && value != faults.salt) return false;
  int same = -1, extreme = -1;
  GD_ROLLED
  for (int n = 0; n < 25; ++n) {
    const double other = at(n / 5 - 2, n % 5 - 2);
    same += other == value;
    extreme += other == faults.pepper || other == faults.salt;
  }
  const Index least = extreme == 24 ? (faults.least_alike + 1) / 2 : faults.least_alike;
  return same < least && !on_line(at, value, faults.least_line);
}

GD_FN bool is_hot(const Around& at, double value, double height) {
  const double raised = value - height;
  if (!(raised - raised == 0)) return false;
  // Sums and maxima of the nearest four neighbours, and of the diagonal ones.
  double nearest = 0, corners = 0, top_nearest = -1e308, top_corner = -1e308;
  double lowest = value, second = -1e308;
  int rivals = 0;
  GD_ROLLED
  for (int n = 0; n < 9; ++n) {
    if (n == 4) continue;
    const double other = at(n / 3 - 1, n % 3 - 1);
    if (other != other || (rivals += !(raised > other)) > 1) return false;
    second = maximum(second, minimum(maximum(top_nearest, top_corner), other));
    lowest = minimum(lowest, other);
    if (n % 2) {
      nearest += other, top_nearest = maximum(top_nearest, other);
    } else {
      corners += other, top_corner = maximum(top_corner, other);
    }
  }
  const double ground = (corners - top_corner) / 3, above = value - ground;
  return (nearest - top_nearest) / 3 - ground < 0.1 * above && above > 3 * (second - lowest);
}

// Calls `use` with a zero of the type to compute in. Floats hold short integers with bits to spare.
template <class Use> GD_FN void with_exact_type(Index type, Use use) {
  if (type == kU8 || type == kU16 || type == kI8 || type == kI16) return use(0.0f);
  use(0.0);
}

template <class T> GD_FN T capped(double positive) {
  return T(sizeof(T) == 4 ? minimum(positive, 1e30) : positive);
}

// Elements are the image's pixels, unless a comment says otherwise.
GD_KERNEL void normalise(Span span, const char* sources, Layout from, const Item* items,
                         Index height, Index width, float* __restrict__ image) {
  with_exact_type(from.type, [&](auto zero) {
    using T = decltype(zero);
    for_each_run(span, width, [&](Index row, Span part) {
      const Item& item = items[row / height / from.shape[kChannel]];
      const char* const source = sources + item.source;
      const T offset = T(item.levels.offset), scale = capped<T>(1 / item.levels.unit);
      const Index layer = row / height % from.shape[kChannel],
                  y = reflect(row % height, from.shape[kZ]);
      const Index inside = maximum(minimum(part.end, from.shape[kX]) - part.begin, Index(0));
      T values[kRunLength];
      read_run(source + from.offset(layer, y, 0, part.begin), from, inside, values);
      for (Index i = 0; i < part.end - part.begin - inside; ++i) {
        values[kRunLength > 1 ? inside + i : 0] =
            T(Around(source, from, layer, y, part.begin + inside + i)(0, 0));
      }
      float* const out = image + row * width + part.begin;
      const float far = float(item.levels.farthest);
      for (Index i = 0; i < part.end - part.begin; ++i) {
        const float value = float((values[i] - offset) * scale);
        out[i] = value > far ? far : value < -far ? -far : value;  // NaN passes.
      }
    });
  });
}

GD_KERNEL void mark(Span span, const char* sources, Layout from, const Item* items, Index height,
                    Index width, float* image) {
  for_each_row(span, width, [&](Index row, Span part) {
    const Item& item = items[row / height / from.shape[kChannel]];
    const Faults faults = item.faults;
    Around at(sources + item.source, from, row / height % from.shape[kChannel], row % height, 0);
    for (Index x = part.begin; x < part.end; ++x) {
      at.x = reflect(x, at.width);
      const double value = at(0, 0);
      Index line = 0;
      GD_UNROLL
      for (int n = 0; n < kPaddings; ++n)
        line = value == faults.padding[n] ? faults.padding_line[n] : line;
      if (line && on_line(at, value, line)) {
        image[row * width + x] = same_bits<float>(0x7f800000);
      } else if (is_speck(at, value, faults) || is_hot(at, value, faults.hot_height)) {
        image[row * width + x] = same_bits<float>(0x7fc00000);
      }
    }
  });
}

GD_KERNEL void grow(Span span, const float* __restrict__ image, float* __restrict__ grown,
                    Index height, Index width) {
  for_each_row(span, width, [&](Index row, Span part) {
    const Index y = row % height;
    const float* const here = image + row * width;
    const float* const lines[] = {here - (y > 0) * width, here, here + (y + 1 < height) * width};
    int holes = 0;
    for (Index x = part.begin; x < part.end; ++x)
      holes |= !is_known(grown[row * width + x] = here[x]);
    for (Index x = part.begin; holes && x < part.end; ++x) {
      if (is_known(here[x])) continue;
      const Index columns[] = {x - (x > 0), x, x + (x + 1 < width)};
      float sum = 0, count = 0;
      GD_UNROLL
      for (int n = 0; n < 9; ++n) {
        const float value = lines[n / 3][columns[n % 3]], weight = n % 2 ? 3.0f : 1.0f;
        if (is_known(value)) sum += weight * value, count += weight;
      }
      if (count > 0) grown[row * width + x] = sum / count;
    }
  });
}

GD_KERNEL void settle(Span span, const float* __restrict__ holes, float* __restrict__ image,
                      float* __restrict__ copy, float* __restrict__ moving) {
  GD_EACH(i, span) {
    const bool reached = is_known(image[i]);
    moving[i] = reached ? holes[i] - holes[i] : 0;
    copy[i] = image[i] = reached ? image[i] : 0;
  }
}

GD_KERNEL void relax(Span span, const float* moving, const float* image, float* relaxed,
                     Index height, Index width) {
  for_each_row(span, width, [&](Index row, Span part) {
    const Index y = row % height;
    int any = 0;
    for (Index x = part.begin; x < part.end; ++x) any |= !is_known(moving[row * width + x]);
    for (Index x = part.begin; any && x < part.end; ++x) {
      if (is_known(moving[row * width + x])) continue;
      const auto at = [=](int dy, int dx) {
        return image[(row - y + reflect_once(y + dy, height)) * width +
                     reflect_once(x + dx, width)];
      };
      const float nearest = at(-1, 0) + at(1, 0) + at(0, -1) + at(0, 1);
      const float corners = at(-1, -1) + at(-1, 1) + at(1, -1) + at(1, 1);
      const float distant = at(-2, 0) + at(2, 0) + at(0, -2) + at(0, 2);
      relaxed[row * width + x] =
          at(0, 0) - (20 * at(0, 0) - 8 * nearest + 2 * corners + distant) / 34;
    }
  });
}

// Elements are the targets' pixels. A target starts at (first, top, left) of its source.
GD_KERNEL void finish(Span span, const char* sources, Layout from, const Item* items,
                      const float* holes, const float* image, const float* change, Index height,
                      Index width, Index filled, Index changed, Index first, Index top, Index left,
                      char* targets, Layout to) {
  with_exact_type(from.type, [&](auto zero) {
    using T = decltype(zero);
    for_each_run(span, to.shape[kX], [&](Index row, Span part) {
      const Index n = row / to.shape[kZ] / to.shape[kChannel], y = top + row % to.shape[kZ];
      const Index layer = first + row / to.shape[kZ] % to.shape[kChannel];
      const Levels& levels = items[n].levels;
      const char* const source = sources + items[n].source;
      char* const target = targets + items[n].target;
      const Index count = part.end - part.begin, x = left + part.begin;
      const Index pixel = ((n * from.shape[kChannel] + layer) * height + y) * width + x;
      const T low = T(levels.low[layer % levels.channels]),
              high = T(levels.high[layer % levels.channels]);
      const T unit = capped<T>(levels.unit), share = T(levels.share);
      T values[kRunLength], steps[kRunLength];
      read_run(source + from.offset(layer, y, 0, x), from, count, values);
      const float* const own = change + pixel;
      if (changed) {
        for (Index i = 0; i < count; ++i) steps[i] = share * own[i];
      } else {
        for (Index i = 0; i < count; ++i) steps[i] = 0;
      }
      for (Index n = 0; changed && levels.grain && n < levels.channels; ++n) {
        const float* const other = own + (n - layer % levels.channels) * height * width;
        const T weight = T(share * levels.grain / levels.channels);
        for (Index i = 0; i < count; ++i) steps[i] -= weight * other[i];
      }
      for (Index i = 0; filled && i < count; ++i) {
        if (is_known(holes[pixel + i]) || values[i] != values[i]) continue;
        if (holes[pixel + i] > 0) {
          steps[i] = 0;
        } else {
          values[i] = T(levels.offset) + unit * image[pixel + i];
        }
      }
      int outside = 0;
      for (Index i = 0; i < count; ++i) {
        values[i] += unit * steps[i];
        outside |= (values[i] < low) | (values[i] > high);
      }
      for (Index i = 0; outside && i < count; ++i) {
        if (!(values[i] < low || values[i] > high)) continue;
        if (filled && holes[pixel + i] > 0 && !is_known(holes[pixel + i])) continue;
        const Around at(source, from, layer, y, x + i);
        T least = low, most = high;
        GD_ROLLED
        for (int n = 0; n < 25; ++n) {
          const T other = T(at(n / 5 - 2, n % 5 - 2));
          least = other < least ? other : least, most = other > most ? other : most;
        }
        values[i] = minimum(maximum(values[i], least), most);
      }
      write_run(values, count, target + to.offset(layer - first, y - top, 0, part.begin), to);
    });
  });
}
