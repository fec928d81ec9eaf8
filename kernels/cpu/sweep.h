// Many diffusion steps in one pass over a tile.
//
// The tile streams along z (down the rows, if it is flat) through a ring of slices. Each step
// works in place, trailing the step before it by its reach, so a pixel is read and written once
// however many steps there are, and only a few slices are in use at a time.
#pragma once
#include "stencil.h"

#include "flat.h"
#include "rows.h"

struct Job {
  const char* source;
  Layout from;
  char* target;
  Layout to;
  Diffusion plan;
  const double* taps;  // the presmoothing's, from the centre outwards: z's, then y's, then x's
  Index steps;
  Box box;
  const volatile int* cancelled;
  int& failed;
  FlatSteps flat;
};

template <class T, class Options> class Sweep {
 public:
  Sweep(const Job& job, Options options)
      : job_(job),
        halo_(with_halo(job)),
        width_(halo_.end[kX] - halo_.begin[kX]),
        height_(halo_.end[kY] - halo_.begin[kY]),
        end_(halo_.end[kZ]),
        reach_(job.plan.reach(kZ)),
        pitch_(round_up(width_, kLanes<T>) + 2 * kLanes<T>),
        plane_(height_ * pitch_),
        slice_(options.channels * plane_),
        block_(options.volume ? 1 : kRowsAtOnce),
        depth_(minimum(job.steps * reach_ + block_, end_ - halo_.begin[kZ])),
        flats_(2 * job.plan.radius[kZ] + 1),
        kept_(1 + (options.central ? 2 : 0) + (options.guided ? kGuides + flats_ : 0)),
        memory_(kLanes<T> + (depth_ + job.steps * kept_ + 1) * slice_, job.failed),
        line_(pitch_ + 2 * job.plan.radius[kX], job.failed),
        spare_(2 * options.channels * kLanes<T>, job.failed),
        stencil_{options, width_, plane_, {}, {}} {
    for (int axis : {kZ, kY, kX}) {
      stencil_.sharpness[axis] = T(job.plan.sharpness[axis]);
      stencil_.rate[axis] = T(job.plan.rate[axis]);
    }
  }

  // Diffuses the channels from `channel` on that share a conductance.
  void run(Index channel) {
    const Index steps = job_.steps, top = job_.box.begin[kZ], bottom = job_.box.end[kZ];
    for (Index front = halo_.begin[kZ]; front < bottom + steps * reach_; front += block_) {
      for (Index z = front; z < minimum(front + block_, end_); ++z) read(channel, z);
      Index at = front;
      for (Index step = 0; step < steps; ++step) {
        if (*job_.cancelled) return;
        at -= reach_;
        const Index margin = (steps - step) * reach_, first = maximum(top - margin, Index(0));
        const Index last = minimum(minimum(at + block_, end_), bottom + margin - reach_);
        for (Index z = maximum(at, first); z < last;) {
          if (z == first) memset(carry(step), 0, slice_ * sizeof(T));
          z += job_.flat.one ? advance_flat(step, z, last) : advance(step, z, first);
        }
      }
      for (Index z = maximum(at, top); z < minimum(at + block_, bottom); ++z) write(channel, z);
    }
  }

 private:
  using Step = Stencil<T, Options>;
  static constexpr Index kRowsAtOnce = 8, kGuides = 3;

  static Box with_halo(const Job& job) {
    Box box = job.box;
    for (int axis : {kZ, kY, kX}) {
      const Index margin = job.steps * job.plan.reach(axis);
      box.begin[axis] = maximum(box.begin[axis] - margin, Index(0));
      box.end[axis] = minimum(box.end[axis] + margin, job.from.shape[axis]);
    }
    return box;
  }

  // Memory holds one slice to work in, the ring, and the slices that each step keeps.
  T* work() const { return memory_.data() + kLanes<T>; }
  T* pixels(Index z) const { return work() + (1 + z % depth_) * slice_; }
  T* carry(Index step) const { return work() + (1 + depth_ + step * kept_) * slice_; }
  T* g(Index step, Index z) const { return carry(step) + (kept_ - 1 - z % 2) * slice_; }
  T* flat(Index step, Index z) const { return carry(step) + (1 + kGuides + z % flats_) * slice_; }
  T* guide(Index step, Index z) const {
    return stencil_.options.guided ? carry(step) + (1 + z % kGuides) * slice_ : pixels(z);
  }
  Rows<T> rows(T* slice, T* other, Index y, Index dy) const {
    return {slice + y * pitch_, other + y * pitch_, slice + clamp(y + dy, height_) * pitch_};
  }

  void read(Index channel, Index z) {
    for (Index y = 0; y < height_; ++y) {
      T* const row = pixels(z) + y * pitch_;
      for (int c = 0; c < stencil_.options.channels; ++c) {
        const Index at = job_.from.offset(channel + c, z, halo_.begin[kY] + y, halo_.begin[kX]);
        read_run(job_.source + at, job_.from, width_, row + c * plane_);
      }
      stencil_.pad(row);
    }
  }

  void write(Index channel, Index z) {
    const Index left = job_.box.begin[kX];
    for (Index y = job_.box.begin[kY]; y < job_.box.end[kY]; ++y) {
      const T* const row = pixels(z) + (y - halo_.begin[kY]) * pitch_ + left - halo_.begin[kX];
      for (int c = 0; c < stencil_.options.channels; ++c) {
        char* const at = job_.target + job_.to.offset(channel + c, z, y, left);
        write_run(row + c * plane_, job_.box.end[kX] - left, at, job_.to);
      }
    }
  }

  // Takes some rows from z on, and before `last`, through one step. Returns how many.
  Index advance_flat(Index step, Index z, Index last) {
    const int count = job_.flat.several && z + kFlatRows <= last ? kFlatRows : 1;
    float* rows[kFlatRows + 1];
    for (int r = 0; r <= count; ++r) rows[r] = (float*)pixels(minimum(z + r, end_ - 1));
    const auto kernel = count == 1 ? job_.flat.one : job_.flat.several;
    kernel(job_.plan, rows, (float*)carry(step), width_, plane_);
    for (int r = 0; r < count; ++r) stencil_.pad((T*)rows[r]);
    return count;
  }

  // Takes slice z through one step. That step treats slice `first` as the image's first.
  Index advance(Index step, Index z, Index first) {
    const Options o = stencil_.options;
    const Index next = minimum(z + 1, end_ - 1);
    if (o.guided) {
      for (Index newest = z == first ? z : z + reach_; newest <= z + reach_; ++newest) {
        presmooth(step, newest, first);
      }
    }
    if (o.central) {
      if (z == first) central_conductance(step, z, z);
      if (next > z) central_conductance(step, z, next);
    }
    T* const u[] = {pixels(z), pixels(next)};
    T* const lead[] = {o.central ? g(step, z) : guide(step, z),
                       o.central ? g(step, next) : guide(step, next)};
    if (o.volume) {
      for (int c = 0; c < o.channels; ++c) memset(work() + c * plane_, 0, pitch_ * sizeof(T));
    }
    for (Index y = 0; y < height_; ++y) {
      Step::update(stencil_, rows(u[0], u[1], y, 1), rows(lead[0], lead[1], y, 1),
                   {nullptr, carry(step) + y * pitch_, work()}, (Vector<T>*)spare_.data());
    }
    return 1;
  }

  void central_conductance(Index step, Index before, Index z) {
    T* const here = guide(step, z);
    for (Index y = 0; y < height_; ++y) {
      Step::at_pixels(stencil_, rows(here, guide(step, before), y, -1),
                      rows(here, guide(step, minimum(z + 1, end_ - 1)), y, 1),
                      g(step, z) + y * pitch_);
    }
  }

  // Blurs slice `newest` along x and y, and then along z the slice whose taps are now all there.
  void presmooth(Index step, Index newest, Index first) {
    const Index* const radius = job_.plan.radius;
    const Index rows = stencil_.options.channels * height_;
    if (newest < end_) {
      T* const across = radius[kY] ? work() : flat(step, newest);
      T* const line = line_.data() + radius[kX];
      for (Index r = 0; r < rows; ++r) {
        memcpy(line, pixels(newest) + r * pitch_, width_ * sizeof(T));
        for (Index j = 0; j < radius[kX]; ++j) {
          line[-1 - j] = line[reflect(-1 - j, width_)];
          line[width_ + j] = line[reflect(width_ + j, width_)];
        }
        blur(kX, across + r * pitch_, [&](Index j) { return line + j; });
      }
      for (Index r = 0; radius[kY] && r < rows; ++r) {
        const Index y = r % height_;
        blur(kY, flat(step, newest) + r * pitch_,
             [&](Index j) { return across + (r - y + reflect(y + j, height_)) * pitch_; });
      }
    }
    const Index z = newest - radius[kZ];
    if (z < first || z >= end_) return;
    for (Index r = 0; r < rows; ++r) {
      blur(kZ, guide(step, z) + r * pitch_, [&](Index j) {
        return flat(step, first + reflect(z + j - first, end_ - first)) + r * pitch_;
      });
    }
    for (Index y = 0; y < height_; ++y) stencil_.pad(guide(step, z) + y * pitch_);
  }

  // `row(j)` is the row j places along `axis` from the one to blur.
  template <class Row> void blur(int axis, T* out, Row row) const {
    const double* taps = job_.taps;
    for (int earlier = kZ; earlier < axis; ++earlier) taps += job_.plan.radius[earlier];
    const T *const here = row(0), *sum = here;
    const bool missing = stencil_.options.missing;
    for (Index j = 1; j <= job_.plan.radius[axis]; ++j, sum = out) {
      const T *const before = row(-j), *const after = row(j), tap = T(taps[j - 1]);
      for (Index x = 0; x < width_; x += kLanes<T>) {
        const auto d = difference(load(before + x), load(here + x), missing) +
                       difference(load(after + x), load(here + x), missing);
        store(out + x, load(sum + x) + tap * d);
      }
    }
    if (sum == here) memcpy(out, here, width_ * sizeof(T));
  }

  const Job& job_;
  const Box halo_;
  const Index width_, height_, end_, reach_;
  const Index pitch_, plane_, slice_;
  const Index block_, depth_, flats_, kept_;
  Scratch<T> memory_, line_, spare_;
  Step stencil_;
};
