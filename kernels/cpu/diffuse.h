// Chooses the diffusion kernel: a tuned one for the common options, the plain one for the rest.
#pragma once
#include <fenv.h>

#include "sweep.h"

inline Index coupled_channels(const Job& job) {
  return job.plan.color == kIndependent ? 1 : job.from.shape[kChannel];
}

template <class T, class Options> void sweep(const Job& job) {
  const Index channels = coupled_channels(job);
  Sweep<T, Options> tile(job, Options(job.plan, channels, job.from.shape[kY] > 1));
  for (Index c = job.box.begin[kChannel]; c < job.box.end[kChannel]; c += channels)
    if (!job.failed) tile.run(c);
}

template <bool Central, bool Volume> void sweep_tuned(const Job& job) {
  switch (job.plan.conductance) {
    case kExponential: return sweep<float, Tuned<kExponential, Central, Volume>>(job);
    case kRational: return sweep<float, Tuned<kRational, Central, Volume>>(job);
    default: return sweep<float, Plain>(job);
  }
}

// Returns false if the flat kernel's arithmetic overflowed, so that the tile must be done again.
inline bool sweep_flat(Job job) {
  job.flat = FlatSteps::of(job.plan, coupled_channels(job));
  feclearexcept(FE_OVERFLOW);
  sweep<float, Plain>(job);
  return job.plan.conductance != kRational || !job.flat.one || !fetestexcept(FE_OVERFLOW);
}

inline void sweep_floats(const Job& job) {
  const Diffusion& plan = job.plan;
  const bool volume = job.from.shape[kY] > 1;
  if (!plan.central && !volume && !plan.guided()) {
    if (sweep_flat(job)) return;
  } else if (coupled_channels(job) == 1 && !plan.missing && !plan.guided()) {
    if (!plan.central) return sweep_tuned<false, true>(job);
    if (!volume) return sweep_tuned<true, false>(job);
  }
  sweep<float, Plain>(job);
}

GD_KERNEL int diffuse(const char* source, Layout from, char* target, Layout to, Diffusion plan,
                      const double* taps, Index steps, Index work_type, Box box,
                      const int* cancelled) {
  int failed = 0;
  const Job job{source, from, target, to, plan, taps, steps, box, cancelled, failed, {}};
  [[maybe_unused]] const FlushDenormals flush;
  work_type == kF64 ? sweep<double, Plain>(job) : sweep_floats(job);
  return failed;
}
