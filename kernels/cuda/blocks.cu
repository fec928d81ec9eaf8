// Describing the blocks of samples. T is the samples' type: float, unless their image needs more.
#include "../statistics.h"

// A block of threads for each block of pixels.
template <class T>
__global__ void __launch_bounds__(kDescribers, 1)
    describe_blocks(const T* sample, Groups groups, const float* cosines,
                    BlockStatistics* statistics) {
  __shared__ Workspace<T> work;
  describe_block(Index(blockIdx.x), sample, groups, cosines, work, statistics[blockIdx.x]);
}
