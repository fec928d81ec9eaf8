// What translated PTX runs on. Every register is 64 bits, and is read as the instruction's type.
#include <stdint.h>
#include <stdlib.h>

#include <algorithm>
#include <cmath>
#include <limits>

#define INLINE static inline __attribute__((always_inline))
using Register = uint64_t;

template <class T> INLINE T get(Register bits) {
  T value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

template <class T> INLINE Register bits(T value) {
  if constexpr (std::is_integral_v<T>) return Register(value);
  Register result = 0;
  memcpy(&result, &value, sizeof value);
  return result;
}

INLINE float flushed(float x) { return fabsf(x) < 1.17549435e-38f ? copysignf(0, x) : x; }
INLINE double flushed(double x) { return x; }

// A device's approximate instructions may be off by two units in the last place. So are these.
INLINE float perturbed(float x) {
  const uint32_t word = bits(x);
  return isnormal(x) && word << 9 ? get<float>(word + (word * 2654435761u >> 16) % 5 - 2) : x;
}
INLINE double perturbed(double x) { return x; }

template <class To, class From> INLINE To saturated(From x) {
  using Limits = std::numeric_limits<To>;
  return x != x ? 0 : x >= From(Limits::max()) ? Limits::max() : x <= From(Limits::min()) ? Limits::min() : To(x);
}

// While `trace` is set, each access adds (space, instruction, thread, bytes, address) to it.
extern "C" {
int64_t (*trace)[5];
int64_t traced, trace_room;
}

__attribute__((noinline)) static void note(int space, int site, int size, Register address) {
  if (traced == trace_room) abort();
  const int64_t entry[] = {space, site, threadIdx.x, size, int64_t(address)};
  memcpy(trace[traced++], entry, sizeof entry);
}

// A misaligned access stops a device, and so it does here.
INLINE char* checked(char* base, Register address, int size, int space, int site) {
  if (address % size) abort();
  if (trace && space) note(space, site, size, address);
  return base + address;
}

extern "C" {
int64_t longest_thread, on_doubles;
}

// One thread's instructions.
struct Tally {
  int64_t all = 0;
  __attribute__((always_inline)) void add(bool wide) { ++all, on_doubles += wide; }
  ~Tally() { longest_thread = std::max(longest_thread, all); }
};
