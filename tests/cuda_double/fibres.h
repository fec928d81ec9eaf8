// Runs KERNEL a block at a time. Where it has barriers, each CUDA thread is a fibre.
#include <setjmp.h>
#include <ucontext.h>

static void** launch_arguments;

#if BARRIERS
constexpr unsigned kMostThreads = 1024, kStack = 64 << 10;
static jmp_buf scheduler, resume[kMostThreads];
static bool finished[kMostThreads];

static void __syncthreads() {
  if (!_setjmp(resume[threadIdx.x])) _longjmp(scheduler, 1);
}

static void fibre() {
  for (;;) {
    __syncthreads();
    call(KERNEL, launch_arguments);
    finished[threadIdx.x] = true;
  }
}

// A context starts a fibre. After that, jumps switch to it without a system call.
static void create(unsigned thread) {
  static char stacks[kMostThreads][kStack];
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {stacks[thread], 0, kStack};
  makecontext(&context, fibre, 0);
  threadIdx.x = thread;
  if (!_setjmp(scheduler)) setcontext(&context);
}

__attribute__((noinline)) static void advance(unsigned thread) {
  threadIdx.x = thread;
  if (!_setjmp(scheduler)) _longjmp(resume[thread], 1);
}

static void run_block() {
  static unsigned created = 0;
  while (created < blockDim.x) create(created++);
  memset(finished, 0, sizeof finished);
  for (bool busy = true; busy;) {
    busy = false;
    for (unsigned thread = 0; thread < blockDim.x; ++thread) {
      if (!finished[thread]) advance(thread), busy = true;
    }
  }
}
#else
static void __syncthreads() {}

static void run_block() {
  for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x) call(KERNEL, launch_arguments);
}
#endif

extern "C" const char* parameters() { return describe(KERNEL); }

extern "C" void run(unsigned grid, unsigned block, unsigned count, const unsigned* order, void** arguments) {
  gridDim.x = grid, blockDim.x = block, launch_arguments = arguments;
  for (unsigned n = 0; n < count; ++n) blockIdx.x = order[n], run_block();
}
