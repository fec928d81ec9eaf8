// Looking at a sample of doubles, for the estimate of its noise.
#pragma once
#include "../statistics.h"
#include "../suspects.h"

// Elements are blocks.
GD_KERNEL void describe_blocks(Span span, const double* sample, Groups groups, const float* cosines,
                               BlockStatistics* statistics) {
  Workspace<double> work;
  GD_EACH(i, span) describe_block(i, sample, groups, cosines, work, statistics[i]);
}

// Elements are rows.
GD_KERNEL void count_suspects(Span span, const double* planes, Groups groups,
                              const Extremes<double>* extremes, float* counts) {
  count_in_rows(span, planes, groups, 1, extremes, counts);
}
