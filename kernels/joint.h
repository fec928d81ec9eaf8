// Between many channels and their principal components. `operations/joint/definition.py` defines
// each step. Images are (channels, slices, y, x), and planes are contiguous floats.
#pragma once
#include "pixels.h"

constexpr int kNeighbours = 19, kVarianceReach = 3;
constexpr float kLog2OfE = 1.44269504f;
constexpr Index kPixelsTogether = kRunLength < 16 ? kRunLength : 16;

// One channel. If it takes no part, its `deviation` is 0.
struct Band {
  double mean, deviation, low, high;

  // From a table with four numbers for each channel.
  static GD_FN Band of(const double* bands, Index c) {
    return {bands[4 * c], bands[4 * c + 1], bands[4 * c + 2], bands[4 * c + 3]};
  }

  GD_FN float whitened(double value) const { return float((value - mean) / deviation); }
};

struct JointTerms {
  Index components, probes;  // The probes' planes follow those of the components.
  Index height, width;       // of a plane, which is padded
  Index plane;               // values in all of its slices
  double freedom, least_kept, usual_roughness, local_share, share;
};

GD_FN float not_a_number() { return same_bits<float>(0x7fc00000); }

GD_FN float bounded(float value, float low, float high) {
  return minimum(maximum(value, low), high);
}

// Elements are those of a plane. `basis` is (channels, components + probes).
GD_KERNEL void find_components(Span span, const char* source, Layout from, JointTerms terms,
                               const double* bands, const float* basis, float* scores) {
  const Index planes = terms.components + terms.probes, width = from.shape[kX];
  for_each_run(span, terms.width, [&](Index row, Span part) {
    const Index z = row / terms.height, y = reflect(row % terms.height, from.shape[kY]);
    const Index count = part.end - part.begin;
    const Index inside = maximum(minimum(part.end, width) - part.begin, 0ll);
    float* const first = scores + row * terms.width + part.begin;
    double values[kRunLength], earlier[kRunLength];
    float white[kRunLength], varies[kRunLength] = {};
    for (Index k = 0; k < planes; ++k)
      for (Index i = 0; i < count; ++i) first[k * terms.plane + i] = 0;
    bool any = false;
    for (Index c = 0; c < from.shape[kChannel]; ++c) {
      const Band band = Band::of(bands, c);
      if (!band.deviation) continue;
      const char* const line = source + from.offset(c, z, y, 0);
      read_run(line + part.begin * from.stride[kX], from, inside, values);
      for (Index i = inside; i < minimum(count, kRunLength); ++i) {
        const Index x = reflect(part.begin + i, width);
        values[i] = read_pixel<double>(line + x * from.stride[kX], from.type);
      }
      const double extent = band.high - band.low;
      for (Index i = 0; i < minimum(count, kRunLength); ++i) {
        const bool near = (values[i] >= band.low - extent) & (values[i] <= band.high + extent);
        white[i] = near ? band.whitened(values[i]) : not_a_number();
        varies[i] += any && values[i] != earlier[i];
        earlier[i] = values[i];
      }
      any = true;
      for (Index k = 0; k < planes; ++k) {
        const float weight = basis[c * planes + k];
        for (Index i = 0; i < minimum(count, kRunLength); ++i)
          first[k * terms.plane + i] += weight * white[i];
      }
    }
    for (Index i = 0; i < minimum(count, kRunLength); ++i)
      for (Index k = 0; k < (varies[i] ? 0 : planes); ++k)
        first[k * terms.plane + i] = not_a_number();
  });
}

// Elements are the cells of 2 x 2 pixels.
GD_KERNEL void find_roughness(Span span, JointTerms terms, const float* probes, float* roughness) {
  GD_EACH(i, span) {
    const Index columns = terms.width / 2;
    const float* at = probes + 2 * (i / columns * terms.width + i % columns);
    float sum = 0;
    for (Index k = 0; k < terms.probes; ++k, at += terms.plane)
      sum += square(at[0] - at[1] - at[terms.width] + at[terms.width + 1]);
    roughness[i] = logf(sum / (4 * terms.probes) + 0.01f);
  }
}

// Elements are the cells.
GD_KERNEL void find_variance(Span span, JointTerms terms, const float* roughness, float* variance) {
  const Index rows = terms.height / 2, columns = terms.width / 2;
  GD_EACH(i, span) {
    const Index y = i / columns % rows, x = i % columns;
    float sum = 0, total = 0;
    GD_ROLLED
    for (int dy = -kVarianceReach; dy <= kVarianceReach; ++dy) {
      if (y + dy < 0 || y + dy >= rows) continue;
      for (int dx = -kVarianceReach; dx <= kVarianceReach; ++dx) {
        if (x + dx < 0 || x + dx >= columns) continue;
        const float value = roughness[i + dy * columns + dx];
        const int tent =
            (kVarianceReach + 1 - magnitude(dy)) * (kVarianceReach + 1 - magnitude(dx));
        if (value == value) sum += tent * value, total += tent;
      }
    }
    const float found = total ? sum / total - float(terms.usual_roughness) : 0;
    const float beyond_chance = 1 - square(0.25f) / maximum(square(found), square(0.25f));
    variance[i] = bounded(exp2f(kLog2OfE * found * beyond_chance), 0.03f, 30.0f);
  }
}

// Calls `use(z, y, x, count, at, cells)` on runs of the image's own pixels. `at` is a run's place
// in a plane, and `cells` that of its row among the cells.
template <Index Most, class Use>
GD_FN void for_each_spectrum(Span span, const Layout& from, const JointTerms& terms, Use use) {
  for_each_row<Most>(span, from.shape[kX], [&](Index row, Span part) {
    const Index z = row / from.shape[kY], y = row % from.shape[kY], padded = z * terms.height + y;
    use(z, y, part.begin, minimum(part.end - part.begin, Most), padded * terms.width + part.begin,
        padded / 2 * (terms.width / 2));
  });
}

// Adds `sign` times one channel's part of the components to some whitened values.
GD_FN void add_components(float sign, const float* weights, const float* scores,
                          const JointTerms& terms, Index count, float* white) {
  for (Index k = 0; k < terms.components; ++k) {
    const float weight = sign * weights[k];
    for (Index i = 0; i < count; ++i) white[i] += weight * scores[k * terms.plane + i];
  }
}

// Elements are the image's pixels. Gives the share to remove of what lies beside the components.
GD_KERNEL void weigh_remainder(Span span, const char* source, Layout from, JointTerms terms,
                               const double* bands, const float* basis, const float* scores,
                               const float* variance, float* removed) {
  const float freedom = terms.freedom, most = freedom + 4 * sqrtf(2 * freedom);
  const auto weigh = [&](Index z, Index y, Index x, Index count, Index at, Index cells) {
    double values[kRunLength];
    float rest[kRunLength], energy[kRunLength] = {};
    for (Index c = 0; c < from.shape[kChannel]; ++c) {
      const Band band = Band::of(bands, c);
      if (!band.deviation) continue;
      read_run(source + from.offset(c, z, y, x), from, count, values);
      for (Index i = 0; i < count; ++i) rest[i] = band.whitened(values[i]);
      const float* const weights = basis + c * (terms.components + terms.probes);
      add_components(-1, weights, scores + at, terms, count, rest);
      for (Index i = 0; i < count; ++i) energy[i] += square(rest[i]);
    }
    for (Index i = 0; i < count; ++i) {
      const float excess = energy[i] / variance[cells + (x + i) / 2] - most;
      removed[at + i] = 1 - bounded(excess / sqrtf(2 * freedom + 1), terms.least_kept, 1);
    }
  };
  for_each_spectrum<kRunLength>(span, from, terms, weigh);
}

// Solves `matrix x = vector` in place for each of several pixels, by Gaussian elimination. The
// matrix is symmetric and positive, and holds its lower triangle.
GD_FN void solve(float (*matrix)[kPixelsTogether], float (*vector)[kPixelsTogether]) {
  GD_ROLLED
  for (int a = kNeighbours - 1; a >= 0; --a) {
    const auto last = matrix + a * (a + 1) / 2;
    GD_VECTOR
    for (int i = 0; i < kPixelsTogether; ++i) last[a][i] = 1 / last[a][i];
    GD_ROLLED
    for (int b = 0; b < a; ++b) {
      float factor[kPixelsTogether];
      GD_VECTOR
      for (int i = 0; i < kPixelsTogether; ++i) {
        factor[i] = last[b][i] * last[a][i];
        vector[b][i] -= factor[i] * vector[a][i];
      }
      for (int n = 0; n <= b; ++n) {
        GD_VECTOR
        for (int i = 0; i < kPixelsTogether; ++i)
          matrix[b * (b + 1) / 2 + n][i] -= factor[i] * last[n][i];
      }
    }
  }
  GD_ROLLED
  for (int a = 0; a < kNeighbours; ++a) {
    const auto row = matrix + a * (a + 1) / 2;
    for (int b = 0; b < a; ++b) {
      GD_VECTOR
      for (int i = 0; i < kPixelsTogether; ++i) vector[a][i] -= row[b][i] * vector[b][i];
    }
    GD_VECTOR
    for (int i = 0; i < kPixelsTogether; ++i) vector[a][i] *= row[a][i];
  }
}

// Elements are the image's pixels, and `steps` has the (z, y, x) of each neighbour. It replaces
// the scores by what the image is to gain along each component.
GD_KERNEL void filter_locally(Span span, Layout from, JointTerms terms, const int* steps,
                              const float* cleaned, const float* variance, const float* removed,
                              float* scores) {
  constexpr int kLanes = kPixelsTogether;
  const auto filter = [&](Index z, Index y, Index x, Index count, Index at, Index cells) {
    // Adds the local filter's change to the stages' own, for one component.
    const auto finish = [&](Index k, const auto& local) {
      for (Index i = 0, n = k * terms.plane + at; i < count; ++i, ++n) {
        const float most = 4 * sqrtf(variance[cells + (x + i) / 2]);
        const float change = cleaned[n] - scores[n] + local(i);
        scores[n] = bounded(change, -most, most) + removed[at + i] * scores[n];
      }
    };
    if (!terms.local_share) {
      for (Index k = 0; k < terms.components; ++k) finish(k, [](Index) { return 0.0f; });
      return;
    }
    float gram[kNeighbours * (kNeighbours + 1) / 2][kLanes] = {}, weights[kNeighbours][kLanes] = {};
    float near[kNeighbours][kLanes] = {}, mean[kLanes], trust[kLanes] = {};
    const bool inside = x >= 2 && x + kLanes + 2 <= from.shape[kX];
    // Fills `near` with one component's neighbours, less their `mean`, less the pixel's own value.
    const auto load = [&](const float* plane) {
      float own[kLanes] = {};
      for (int i = 0; i < kLanes; ++i) mean[i] = 0, own[i] = i < count ? plane[at + i] : 0;
      GD_ROLLED
      for (int n = 0; n < kNeighbours; ++n) {
        const int* const step = steps + 3 * n;
        const Index slice = clamp(z + step[0], from.shape[kZ]);
        const float* const line =
            plane + (slice * terms.height + clamp(y + step[1], from.shape[kY])) * terms.width;
        if (inside) {
          GD_VECTOR
          for (int i = 0; i < kLanes; ++i) near[n][i] = line[x + step[2] + i];
        } else {
          for (int i = 0; i < kLanes; ++i)
            near[n][i] = line[clamp(x + step[2] + i, from.shape[kX])];
        }
        GD_VECTOR
        for (int i = 0; i < kLanes; ++i) {
          const float difference = near[n][i] - own[i];
          near[n][i] = difference == difference ? difference : 0;
          mean[i] += near[n][i] * (1.0f / kNeighbours);
        }
      }
      GD_ROLLED
      for (int n = 0; n < kNeighbours; ++n) {
        GD_VECTOR
        for (int i = 0; i < kLanes; ++i) near[n][i] -= mean[i];
      }
    };
    for (Index k = 0; k < terms.components; ++k) {
      const Index first = k * terms.plane + at;
      load(cleaned + k * terms.plane);
      for (Index i = 0; i < count; ++i) mean[i] = scores[first + i] - cleaned[first + i] - mean[i];
      GD_ROLLED
      for (int a = 0; a < kNeighbours; ++a) {
        GD_VECTOR
        for (int i = 0; i < kLanes; ++i) weights[a][i] += near[a][i] * mean[i];
        for (int b = 0; b <= a; ++b) {
          GD_VECTOR
          for (int i = 0; i < kLanes; ++i) gram[a * (a + 1) / 2 + b][i] += near[a][i] * near[b][i];
        }
      }
    }
    for (int i = 0; i < kLanes; ++i) {
      const float noise = kNeighbours * variance[cells + (x + minimum<Index>(i, count - 1)) / 2];
      float ridge = noise;
      GD_ROLLED
      for (int a = 0; a < kNeighbours; ++a) ridge += 1e-5f * gram[a * (a + 3) / 2][i];
      GD_ROLLED
      for (int a = 0; a < kNeighbours; ++a) gram[a * (a + 3) / 2][i] += ridge;
      trust[i] = float(terms.local_share) * noise / ridge;
    }
    solve(gram, weights);
    for (Index k = 0; k < terms.components; ++k) {
      load(cleaned + k * terms.plane);
      GD_ROLLED
      for (int n = 0; n < kNeighbours; ++n) {
        GD_VECTOR
        for (int i = 0; i < kLanes; ++i) mean[i] += near[n][i] * weights[n][i];
      }
      finish(k, [&](Index i) { return trust[i] * mean[i]; });
    }
  };
  for_each_spectrum<kLanes>(span, from, terms, filter);
}

// Elements are the image's pixels. `gains` are the results of `filter_locally`.
GD_KERNEL void rebuild_channels(Span span, const char* source, Layout from, char* target, Layout to,
                                JointTerms terms, const double* bands, const float* basis,
                                const float* gains, const float* removed) {
  const auto rebuild = [&](Index z, Index y, Index x, Index count, Index at, Index) {
    double values[kRunLength];
    float change[kRunLength];
    for (Index c = 0; c < from.shape[kChannel]; ++c) {
      const Band band = Band::of(bands, c);
      read_run(source + from.offset(c, z, y, x), from, count, values);
      if (band.deviation) {
        for (Index i = 0; i < count; ++i) change[i] = -removed[at + i] * band.whitened(values[i]);
        const float* const weights = basis + c * (terms.components + terms.probes);
        add_components(1, weights, gains + at, terms, count, change);
        for (Index i = 0; i < count; ++i) {
          const double value = values[i], moved = value + terms.share * band.deviation * change[i];
          const double low = minimum(band.low, value), high = maximum(band.high, value);
          values[i] = moved == moved ? minimum(maximum(moved, low), high) : value;
        }
      }
      write_run(values, count, target + to.offset(c, z, y, x), to);
    }
  };
  for_each_spectrum<kRunLength>(span, from, terms, rebuild);
}
