// All the trained stages of a flat image in one pass down its rows. Each step asks the one before
// it for the rows that it needs next, so only rings of a few rows lie between them, in the cache.
#pragma once
#include <new>

#include "../cells.h"
#include "stage.h"

struct StreamStep {
  Cells grid;
  Index level;
  Index stage;  // its number in the model, or -1 to fold the image into this level's cells

  bool folds() const { return stage < 0; }
};

struct StreamJob {
  const StreamStep* steps;
  Index count;
  const void *weights, *adapted;
  const NoiseMap* maps;
  const float *profile, *images[3], *variances[3];
  bool noise_is_given;
  float* change;
  int& failed;
};

template <class S> class Stream {
 public:
  // For rows `wanted` of the last step, in slice z.
  Stream(const StreamJob& job, Index z, Span wanted)
      : job_(job),
        z_(z),
        running_(job.count, job.failed),
        rings_(ring_floats(job) + 2 * kSlack, job.failed) {
    if (job.failed) return;
    free_ = rings_.data() + kSlack;
    for (; started_ < job.count; ++started_) connect(started_);
    for (Index n = job.count - 1; n >= 0 && !job.failed; --n) wanted = start(n, wanted);
  }

  ~Stream() {
    for (Index n = 0; n < started_; ++n) {
      if (!job_.steps[n].folds()) at(n).stage.~StageBand();
    }
  }

  void run() {
    Running& last = at(job_.count - 1);
    for (Index y = last.done; y < last.end; ++y) {
      advance(job_.count - 1, y + 1);
      unfold(row(last.grid, y), last.grid, S::kChannels, last.cells, job_.maps, last.inverse_noise,
             job_.change);
    }
  }

 private:
  static constexpr Index kSlack = 128;  // floats that a vector may reach past either end

  struct Running {
    Cells grid;
    Index done, end;  // Rows before `done` are ready.
    float *cells, *states, *noisy, *inverse_noise;
    StageBand<S> stage;
  };

  static Index ring_floats(const StreamJob& job) {
    Index sum = 0;
    for (const StreamStep* step = job.steps; step < job.steps + job.count; ++step) {
      const Index more = step->folds() ? S::kPlanes + 1 : kStates * step->grid.states_out;
      sum += step->grid.ring * step->grid.pitch * (S::kPlanes + more);
    }
    return sum;
  }

  Running& at(Index n) const { return running_.data()[n]; }

  // The elements of row y, for a kernel that goes through the part of a grid to compute.
  Span row(const Cells& grid, Index y) const {
    const Index width = grid.end[2] - grid.begin[2], height = grid.end[1] - grid.begin[1];
    const Index first = ((z_ - grid.begin[0]) * height + y - grid.begin[1]) * width;
    return {first, first + width};
  }

  // Gives step n its rings, and those that it reads.
  void connect(Index n) {
    const StreamStep& step = job_.steps[n];
    Running& own = at(n);
    own.grid = step.grid;
    const auto ring = [&](Index planes) {
      return std::exchange(free_, free_ + planes * own.grid.ring * own.grid.pitch);
    };
    own.cells = ring(S::kPlanes);
    if (step.folds()) {
      own.states = n ? at(n - 1).states : nullptr;
      own.noisy = ring(S::kPlanes), own.inverse_noise = ring(1);
      return;
    }
    const Running& before = at(n - 1);
    own.states = ring(kStates * own.grid.states_out);
    own.noisy = before.noisy, own.inverse_noise = before.inverse_noise;
    const StageJob job{own.grid,          before.cells, own.noisy,  before.states,
                       own.inverse_noise, own.cells,    own.states, job_.failed};
    const Index items = own.grid.slices / own.grid.depth, item = z_ / own.grid.depth;
    const auto& adapted = ((const Adaptation<S>*)job_.adapted)[step.stage * items + item];
    new (&own.stage) StageBand<S>(((const Stage<S>*)job_.weights)[step.stage], adapted, job);
  }

  // Sets step n to make those of its rows that are `wanted`. Returns the rows that it will read.
  Span start(Index n, Span wanted) {
    Running& own = at(n);
    own.done = maximum(wanted.begin, own.grid.begin[1]);
    own.end = minimum(wanted.end, own.grid.end[1]);
    if (!job_.steps[n].folds()) return own.stage.start(z_, own.done, own.end);
    return {own.done / 2, (own.end + 1) / 2};
  }

  // Makes the rows of step n that come before `end`.
  void advance(Index n, Index end) {
    const StreamStep& step = job_.steps[n];
    Running& own = at(n);
    while (own.done < minimum(end, own.end)) {
      if (!step.folds()) {
        advance(n - 1, own.stage.end_of_next_inputs());
        own.done = own.stage.next_pair();
        continue;
      }
      if (n) advance(n - 1, own.done / 2 + 1);
      const Span cells = row(own.grid, own.done++);
      fold(cells, own.grid, S::kChannels, job_.images[step.level], n ? at(n - 1).cells : nullptr,
           job_.maps, job_.profile, 2 << step.level, own.noisy, own.cells, own.inverse_noise);
      if (job_.noise_is_given)
        given_noise(cells, own.grid, job_.variances[step.level], own.inverse_noise);
    }
  }

  const StreamJob& job_;
  const Index z_;
  Scratch<Running> running_;
  Scratch<float> rings_;
  float* free_ = nullptr;
  Index started_ = 0;
};

template <int N> void run_stream(Span rows, const StreamJob& job) {
  using S = ShapeNumber<N>;
  if constexpr (S::kSlices == 1) {
    const Cells& last = job.steps[job.count - 1].grid;
    const Index top = last.begin[1];
    for_each_row(rows, last.end[1] - top, [&](Index slice, Span part) {
      Stream<S> stream(job, last.begin[0] + slice, {top + part.begin, top + part.end});
      if (!job.failed) stream.run();
    });
  }
}

// `rows` counts through the last step's rows, slice after slice. The image comes at full, half and
// quarter size, and so does its noise's variance if that is `given`.
GD_KERNEL int stream(Span rows, Index shape, const StreamStep* steps, Index count,
                     const void* weights, const void* adapted, const NoiseMap* maps,
                     const float* profile, const float* image, const float* half,
                     const float* quarter, Index given, const float* variance,
                     const float* half_variance, const float* quarter_variance, float* change) {
  constexpr decltype(&run_stream<0>) kStreams[] = {run_stream<0>, run_stream<1>, run_stream<2>,
                                                   run_stream<3>};
  int failed = 0;
  [[maybe_unused]] const FlushDenormals flush;
  kStreams[shape](rows, {steps,
                         count,
                         weights,
                         adapted,
                         maps,
                         profile,
                         {image, half, quarter},
                         {variance, half_variance, quarter_variance},
                         given != 0,
                         change,
                         failed});
  return failed;
}
