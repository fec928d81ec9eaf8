// Loads a native library as Python would, and calls its kernels as `scripts/run_wheel.py` asks.
// KERNELS lists them, as X(name) X(name) ...
#define GD_TYPES_ONLY
#include <stdio.h>

#include "../../kernels/cpu/library.cpp"
#include "../../kernels/cpu/processor.cpp"

#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
extern "C" void* LoadLibraryExA(const char*, void*, unsigned long);
extern "C" void* GetProcAddress(void*, const char*);
// The flags are those of ctypes: the system's folders and the library's own, but not the PATH.
static void* open_library(const char* path) { return LoadLibraryExA(path, nullptr, 0x1100); }
static void* find(void* library, const char* name) { return GetProcAddress(library, name); }
#else
#include <dlfcn.h>
static void* open_library(const char* path) { return dlopen(path, RTLD_NOW); }
static void* find(void* library, const char* name) { return dlsym(library, name); }
#endif

struct Bytes {
  char *memory, *data;
  Index size;
};

static Index number() {
  Index value;
  if (!fread(&value, sizeof value, 1, stdin)) exit(0);
  return value;
}

// A block of bytes, at the same place in a cache line as it had in Python.
static Bytes block() {
  const Index size = number(), phase = number();
  char* const memory = (char*)calloc(size + 129, 1);
  char* const data = (char*)round_up(Index(memory), 64) + phase;
  if (fread(data, 1, size, stdin) != size_t(size)) exit(1);
  return {memory, data, size};
}

template <class Result, class... P, size_t... I>
Index call(Result (*kernel)(P...), Bytes* arguments, std::index_sequence<I...>) {
  if constexpr (std::is_void_v<Result>) {
    return kernel(*(P*)arguments[I].data...), 0;
  } else {
    return kernel(*(P*)arguments[I].data...);
  }
}

template <class Result, class... P> Index call(Result (*kernel)(P...), Bytes* arguments) {
  return call(kernel, arguments, std::index_sequence_for<P...>{});
}

int main(int, char** words) {
#ifdef _WIN32
  _setmode(0, _O_BINARY), _setmode(1, _O_BINARY);
#endif
  void* const library = open_library(words[1]);
  if (!library) return fprintf(stderr, "%s does not load\n", words[1]), 1;
  for (;;) {
    Bytes name = block(), buffers[32], arguments[32];
    const Index buffer_count = number(), argument_count = number();
    for (Index n = 0; n < buffer_count; ++n) buffers[n] = block();
    for (Index n = 0; n < argument_count; ++n) {
      const Index buffer = number();
      arguments[n] = block();
      if (buffer >= 0) *(Index*)arguments[n].data += Index(buffers[buffer].data);
    }
    Index status = -1;
#define X(kernel) \
  if (!strcmp(name.data, #kernel)) status = call((decltype(&kernel))find(library, #kernel), arguments);
    KERNELS
    fwrite(&status, sizeof status, 1, stdout);
    for (Index n = 0; n < buffer_count; ++n) {
      fwrite(buffers[n].data, 1, buffers[n].size, stdout);
      free(buffers[n].memory);
    }
    fflush(stdout);
    for (Index n = 0; n < argument_count; ++n) free(arguments[n].memory);
    free(name.memory);
  }
}
