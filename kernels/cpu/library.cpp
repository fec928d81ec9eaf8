// The native backend's library. It is built once for each instruction set, and called by ctypes.
#include "simd.h"

#include "../restore.h"
#include "diffuse.h"
#include "filter.h"
#include "stage.h"
#include "survey.h"

// The widest vectors that this processor runs, in bytes. Ask the baseline build.
GD_KERNEL int widest_vector() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 16;
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
  return avx512 ? 64 : 32;
#else
  return 16;
#endif
}
