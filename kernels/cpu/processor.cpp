// A tiny library that runs on any processor, and tells which build of `library.cpp` to load.
#include "../portable.h"
#ifdef __x86_64__
#include <cpuid.h>
#endif

// The widest vectors that this processor and its operating system run, in bytes.
GD_KERNEL int widest_vector() {
#ifdef __x86_64__
  unsigned a, b, c, d, saved;
  constexpr unsigned kBasic = bit_FMA | bit_OSXSAVE | bit_AVX;
  constexpr unsigned kWide = bit_AVX512F | bit_AVX512BW | bit_AVX512DQ | bit_AVX512VL;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & kBasic) != kBasic) return 16;
  asm("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));  // the registers that the system preserves
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2) || (saved & 6) != 6) return 16;
  return (b & kWide) == kWide && (saved & 0xe0) == 0xe0 ? 64 : 32;
#else
  return 16;
#endif
}
