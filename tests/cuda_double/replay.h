// Runs recorded launches with a real thread for each CUDA thread, and buffers of their exact
// size, so that the sanitizers can see races and overruns. `find` gives a kernel by name.
#include <pthread.h>

#include <string>
#include <thread>
#include <vector>

// Barriers take turns. ThreadSanitizer would take a thread that wakes late from one barrier to
// come after all that others did before they waited on it again, and would miss their races.
struct Barrier {
  pthread_barrier_t turns[2];
  void reset(unsigned threads) {
    for (auto& turn : turns) pthread_barrier_init(&turn, nullptr, threads);
  }
};
static Barrier block, launch;
static thread_local unsigned waits;
static void __syncthreads() { pthread_barrier_wait(block.turns + waits++ % 2); }

static long long number() {
  long long value = -1;
  return fread(&value, sizeof value, 1, stdin) ? value : -1;
}

static std::vector<char> block_of_bytes() {
  std::vector<char> data(number());
  if (fread(data.data(), 1, data.size(), stdin) != data.size()) abort();
  return data;
}

// Starting a thread is slow under ThreadSanitizer, so these serve every launch.
static Entry kernel;
static std::vector<void*> arguments;

static void serve(unsigned thread) {
  for (threadIdx.x = thread;; pthread_barrier_wait(launch.turns + 1)) {
    pthread_barrier_wait(launch.turns);
    waits = 0;
    if (!kernel.run) return;
    for (blockIdx.x = 0; thread < blockDim.x && blockIdx.x < gridDim.x; ++blockIdx.x) {
      kernel.run(arguments.data());
      if (kernel.shares_memory) __syncthreads();  // The next block reuses it.
    }
  }
}

int main() {
  constexpr unsigned kThreads = 256;
  launch.reset(kThreads + 1);
  std::vector<std::thread> threads;
  for (unsigned thread = 0; thread < kThreads; ++thread) threads.emplace_back(serve, thread);
  for (long long grid; (grid = number()) > 0;) {
    gridDim.x = grid, blockDim.x = number();
    if (blockDim.x > kThreads) abort();
    const std::vector<char> name = block_of_bytes();
    std::vector<std::vector<char>> buffers(number());
    for (auto& buffer : buffers) buffer = block_of_bytes();
    std::vector<std::vector<char>> values(number());
    arguments.clear();
    for (auto& value : values) {
      const long long buffer = number();
      value = block_of_bytes();
      if (buffer >= 0) *(size_t*)value.data() += size_t(buffers[buffer].data());
      arguments.push_back(value.data());
    }
    kernel = find(std::string(name.begin(), name.end()).c_str());
    block.reset(blockDim.x);
    for (auto& turn : launch.turns) pthread_barrier_wait(&turn);
    for (auto& turn : block.turns) pthread_barrier_destroy(&turn);
  }
  kernel = {};
  pthread_barrier_wait(launch.turns);
  for (auto& thread : threads) thread.join();
}
