// The layers of the network that estimates noise. `noise/examining/network.py` defines
// them. Arrays are [sample][row][feature].
#include "team.h"

constexpr int kLanes = 32;

// Elements are outputs. The layer's bias and matrix are at `start`. `plus` may have no rows.
GD_KERNEL void dense(Span span, const float* __restrict__ weights, Index start, Index inputs,
                     Index outputs, Index relu, const float* __restrict__ x, Index x_rows,
                     const float* __restrict__ plus, Index plus_rows, float* __restrict__ result) {
  const Index rows = maximum(x_rows, plus_rows);
  GD_EACH(i, span) {
    const Index output = i % outputs, row = i / outputs % rows, sample = i / outputs / rows;
    const float* const from = x + (sample * x_rows + row % x_rows) * inputs;
    const float* const column = weights + start + output;
    float sum = column[0];
    for (int n = 0; n < inputs; ++n) sum += from[n] * column[(n + 1) * outputs];
    if (plus_rows) sum += plus[(sample * plus_rows + row % plus_rows) * outputs + output];
    result[i] = relu ? fmaxf(sum, 0) : sum;
  }
}

// A block of threads for each `kLanes` features, of each column of weights, of each sample. One set
// of weights may serve all samples. With no sets, all rows count alike.
GD_KERNEL void __launch_bounds__(kTeam, 1)
    pool(const float* __restrict__ x, Index rows, Index width, const float* __restrict__ weights,
         Index sets, Index columns, float prior, Index softmax, float* __restrict__ result) {
  const Index parts = (width + kLanes - 1) / kLanes, column = blockIdx.x / parts % columns,
              sample = blockIdx.x / parts / columns;
  const Index mine = blockIdx.x % parts * kLanes + threadIdx.x % kLanes;
  const float* const values = x + sample * rows * width + minimum(mine, width - 1);
  const auto given = [&](int row) {
    return sets ? weights[(sample % sets * rows + row) * columns + column] : 1.0f;
  };
  const float most = softmax ? reduce(rows, -3e38f, Most(), given) : 0;
  const auto weight = [&](int row) {
    return softmax ? exp_negative(most - given(row)) : given(row);
  };
  const float all = reduce(rows, 0.0f, Sum(), weight);
  const float sum =
      reduce<kLanes>(rows, 0.0f, Sum(), [&](int row) { return weight(row) * values[row * width]; });
  if (threadIdx.x < kLanes && mine < width)
    result[(sample * columns + column) * width + mine] = sum / (all + prior);
}

// Each row of the result is that of `first`, and then that of `second`.
GD_KERNEL void append(Span span, const float* first, const float* second, Index first_width,
                      Index second_width, float* result) {
  GD_EACH(i, span) {
    const Index row = i / (first_width + second_width), x = i % (first_width + second_width);
    result[i] = x < first_width ? first[row * first_width + x]
                                : second[row * second_width + x - first_width];
  }
}
