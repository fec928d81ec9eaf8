// Stands in for ThreadSanitizer's runtime, and adds up the loads and stores of global memory.
#define HOOK extern "C" __attribute__((no_sanitize("thread")))

long long bytes;
static size_t bounds[64];
static int watched;

HOOK void watch(const size_t* edges, int count) {
  for (watched = 0; watched < count; ++watched) bounds[watched] = edges[watched];
  bytes = exponentials = 0;
}

HOOK void touch(void* at, long size) {
  for (int i = 0; i < watched; i += 2) {
    if (size_t(at) >= bounds[i] && size_t(at) < bounds[i + 1]) {
      bytes += size;
      return;
    }
  }
}

#define ACCESSES(size)                                       \
  HOOK void __tsan_read##size(void* at) { touch(at, size); } \
  HOOK void __tsan_write##size(void* at) { touch(at, size); }
ACCESSES(1)
ACCESSES(2)
ACCESSES(4)
ACCESSES(8)
ACCESSES(16)
HOOK void __tsan_read_range(void* at, long size) { touch(at, size); }
HOOK void __tsan_write_range(void* at, long size) { touch(at, size); }
HOOK void __tsan_init() {}
HOOK void __tsan_func_entry(void*) {}
HOOK void __tsan_func_exit(void*) {}
