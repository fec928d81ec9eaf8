// The light work around the trained stages, one element at a time, on the GPU or the CPU.
// `gpudiff/backends/numpy/trained.py` and `repair.py` define and explain each kernel.
#pragma once
#include "trained.h"

constexpr int kKnots = 8;

struct Levels {
  double offset, unit;
  double pepper, salt;  // NaN where there is none
  Index crowd, run;
};

struct Basis {
  float matrix[3][3];
};

struct Curve {
  float start, step;
  float strength[kKnots];
};

GD_FN bool is_impulse(const char* plane, const Layout& from, Index y, Index x,
                      const Levels& levels) {
  const auto at = [&](Index dy, Index dx) {
    const Index row = reflect(y + dy, from.shape[kZ]), column = reflect(x + dx, from.shape[kX]);
    return read_pixel<double>(plane + from.offset(0, row, 0, column), from.type);
  };
  const double value = at(0, 0);
  if (value != levels.pepper && value != levels.salt) return false;
  int same = -1, extreme = -1;
  for (int n = 0; n < 25; ++n) {
    const double other = at(n / 5 - 2, n % 5 - 2);
    same += other == value;
    extreme += other == levels.pepper || other == levels.salt;
  }
  if (same >= (extreme == 24 ? (levels.crowd + 1) / 2 : levels.crowd)) return false;
  for (int direction = 5; direction < 9; ++direction) {
    const int dy = direction / 3 - 1, dx = direction % 3 - 1;
    Index length = 1;
    for (int sign = -1; sign <= 1; sign += 2) {
      for (Index n = sign; length < levels.run && at(n * dy, n * dx) == value; n += sign) ++length;
    }
    if (length >= levels.run) return false;
  }
  return true;
}

// Elements are pixels, unless a comment says otherwise.
GD_KERNEL void normalise(Span span, const char* source, Layout from, Levels levels,
                         float* __restrict__ image) {
  const Index height = from.shape[kZ], width = from.shape[kX];
  const double scale = 1 / levels.unit;
  with_type(from.type, [=](auto stored) {
    GD_EACH_IN_ROWS(row, x, width, span) {
      const Index at = from.offset(row / height, row % height, 0, x);
      image[row * width + x] =
          float((*(const decltype(stored)*)(source + at) - levels.offset) * scale);
    }
  });
  if (levels.pepper != levels.pepper && levels.salt != levels.salt) return;
  GD_EACH_IN_ROWS(row, x, width, span) {
    const char* const plane = source + from.offset(row / height, 0, 0, 0);
    if (is_impulse(plane, from, row % height, x, levels)) {
      image[row * width + x] = same_bits<float>(0x7fc00000);
    }
  }
}

GD_KERNEL void grow(Span span, const float* image, float* grown, Index height, Index width,
                    float otherwise) {
  GD_EACH(i, span) {
    grown[i] = image[i];
    if (image[i] == image[i]) continue;
    const Index x = i % width, y = i / width % height;
    float sum = 0, count = 0;
    for (int n = 0; n < 9; ++n) {
      const Index dy = clamp(y + n / 3 - 1, height) - y, dx = clamp(x + n % 3 - 1, width) - x;
      const float value = image[i + dy * width + dx], weight = n % 2 ? 3.0f : 1.0f;
      if (value == value) sum += weight * value, count += weight;
    }
    grown[i] = count > 0 ? sum / count : otherwise;
  }
}

GD_KERNEL void relax(Span span, const float* holes, const float* image, float* relaxed,
                     Index height, Index width) {
  GD_EACH(i, span) {
    relaxed[i] = image[i];
    if (holes[i] == holes[i]) continue;
    const Index x = i % width, y = i / width % height;
    const auto at = [=](int dy, int dx) {
      return image[i + (reflect(y + dy, height) - y) * width + reflect(x + dx, width) - x];
    };
    const float near = at(-1, 0) + at(1, 0) + at(0, -1) + at(0, 1);
    const float corners = at(-1, -1) + at(-1, 1) + at(1, -1) + at(1, 1);
    const float far = at(-2, 0) + at(2, 0) + at(0, -2) + at(0, 2);
    relaxed[i] -= (20 * image[i] - 8 * near + 2 * corners + far) / 34;
  }
}

// One element for each cell of a grid of `rows` x `columns`.
GD_KERNEL void fold(Span span, const float* image, Index channels, Index height, Index width,
                    Basis basis, Curve curve, Index scale, Index rows, Index columns, float* cells,
                    float* calm) {
  GD_EACH_IN_ROWS(row, column, columns, span) {
    const Index i = row * columns + column;
    float brightness = 0;
    GD_UNROLL
    for (int part = 0; part < 4; ++part) {
      float mean[3] = {};
      for (Index dy = 0; dy < scale; ++dy) {
        const float* const line =
            image + reflect((2 * row + part / 2) * scale + dy, height) * width;
        for (Index dx = 0; dx < scale; ++dx) {
          const float* const pixel = line + reflect((2 * column + part % 2) * scale + dx, width);
          GD_UNROLL
          for (int c = 0; c < 3; ++c) mean[c] += c < channels ? pixel[c * height * width] : 0;
        }
      }
      GD_UNROLL
      for (int c = 0; c < 3; ++c) {
        if (c >= channels) break;
        const float* const m = basis.matrix[c];
        const float value = (m[0] * mean[0] + m[1] * mean[1] + m[2] * mean[2]) / (scale * scale);
        cells[(4 * c + part) * rows * columns + i] = value;
        if (c == 0) brightness += value / 4;
      }
    }
    const float knot =
        minimum(maximum((brightness - curve.start) / curve.step, 0.0f), kKnots - 1.0f);
    float strength = 0;
    GD_UNROLL
    for (int k = 0; k < kKnots; ++k) {
      strength += maximum(1 - magnitude(knot - k), 0.0f) * curve.strength[k];
    }
    calm[i] = 1 / strength;
  }
}

// One element for each cell of the coarse grid, which is `rows` x `columns`, in each plane of the
// fine one: first the image's `planes`, then the state's.
GD_KERNEL void refine(Span span, const float* coarse, const float* coarse_noisy,
                      const float* coarse_state, const float* noisy, Index planes, Index rows,
                      Index columns, float* __restrict__ fine, float* __restrict__ state) {
  const Index area = rows * columns;
  GD_EACH_IN_ROWS(line, x, columns, span) {
    const Index plane = line / rows, cell = line % rows * columns + x;
    GD_UNROLL
    for (int part = 0; part < 4; ++part) {
      const Index to = (2 * line + part / 2) * 2 * columns + 2 * x + part % 2;
      if (plane < planes) {
        const Index from = (plane / 4 * 4 + part) * area + cell;
        fine[to] = noisy[to] + (coarse[from] - coarse_noisy[from]);
      } else {
        state[to - 4 * planes * area] = coarse_state[(plane - planes) * area + cell];
      }
    }
  }
}

// One element for each pixel of the target, which starts at (top, left) of the tile.
GD_KERNEL void unfold(Span span, const char* source, Layout from, Levels levels, const float* holes,
                      const float* image, const float* cells, const float* noisy, Index rows,
                      Index columns, Basis basis, Index top, Index left, char* target, Layout to) {
  const Index channels = from.shape[kChannel], width = to.shape[kX];
  GD_EACH_IN_ROWS(row, column, width, span) {
    const unsigned y = top + row, x = left + column;  // A tile is small.
    float removed[3] = {};
    GD_UNROLL
    for (int c = 0; c < 3; ++c) {
      if (c >= channels) break;
      const Index cell = ((4 * c + y % 2 * 2 + x % 2) * rows + y / 2) * columns + x / 2;
      removed[c] = cells[cell] - noisy[cell];
    }
    GD_UNROLL
    for (int c = 0; c < 3; ++c) {
      if (c >= channels) break;
      const float* const m = basis.matrix[c];
      const Index pixel = (c * from.shape[kZ] + y) * from.shape[kX] + x;
      double value = read_pixel<double>(source + from.offset(c, y, 0, x), from.type);
      if (value == value && holes[pixel] != holes[pixel]) {
        value = levels.offset + levels.unit * image[pixel];
      }
      value += levels.unit * (m[0] * removed[0] + m[1] * removed[1] + m[2] * removed[2]);
      write_pixel(target + to.offset(c, row, 0, column), to.type, value);
    }
  }
}
