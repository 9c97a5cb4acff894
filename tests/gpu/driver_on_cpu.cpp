// The calls of CUDA's driver that the package makes, on the CPU. With WITH_CUDA_H, NVIDIA's
// declarations must agree.
//
// A module is the path of a shared library. The threads of a block are fibres, each of which runs
// on to its next barrier. A launch fails if they do not all meet at the same one, or if two of them
// race between barriers: the library is built with -fsanitize=thread, whose hooks end up here.
#undef _FORTIFY_SOURCE  // its longjmp refuses to change stacks
#include <dlfcn.h>
#include <setjmp.h>
#include <stdio.h>
#include <ucontext.h>

#include <chrono>
#include <cstdint>
#include <mutex>

#ifdef WITH_CUDA_H
#include <cuda.h>
#else
enum CUresult : int {};
using CUdevice = int;
using CUcontext = struct Context*;
using CUmodule = struct Module*;
using CUfunction = struct Function*;
using CUstream = struct Stream*;
#endif

extern "C" {
struct OneAxis {
  unsigned x;
} emulated_thread, emulated_block, emulated_block_size, emulated_grid_size;
}

namespace {

const CUcontext PRIMARY = CUcontext(0x123456789abc);  // wider than an int, as the stream is
const CUstream STREAM = CUstream(0x23456789abcd);
constexpr unsigned MOST_THREADS = 1024, STACK = 1 << 18, CELLS = 1 << 20;

thread_local int depth = 0;  // of contexts
std::mutex card;
char complaint[512];

CUresult unless(bool right) { return CUresult(!right); }

void complain(const char* what, void* code) {
  Dl_info found{};
  if (*complaint || !dladdr(code, &found)) return;
  snprintf(complaint, sizeof complaint, "%s: addr2line -ife %s %#lx", what, found.dli_fname,
           static_cast<char*>(code) - static_cast<char*>(found.dli_fbase) - 1);
}

struct Fibre {
  jmp_buf resume;
  bool begun;
  void* waits_at;  // null once it has ended
  long stack_used;
  double offered[2];  // to shuffles, in turn
  int shuffles;
} fibres[MOST_THREADS];

alignas(64) char stacks[MOST_THREADS][STACK];
jmp_buf scheduler;
void (*call)(void* kernel, void* argument), *kernel, *argument;
std::uint64_t epoch = 1;  // counts the barriers

void wait_at(void* code) {
  Fibre& own = fibres[emulated_thread.x];
  own.waits_at = code;
  own.stack_used = stacks[emulated_thread.x + 1] - static_cast<char*>(__builtin_frame_address(0));
  if (!_setjmp(own.resume)) _longjmp(scheduler, 1);
}

__attribute__((noinline)) void run_on(unsigned thread) {
  Fibre& own = fibres[emulated_thread.x = thread];
  if (_setjmp(scheduler)) return;
  if (own.begun) _longjmp(own.resume, 1);
  own.begun = true;
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {stacks[thread], 0, STACK};
  makecontext(&context, [] { call(kernel, argument), wait_at(nullptr); }, 0);
  setcontext(&context);
}

void run_block() {
  const unsigned threads = emulated_block_size.x;
  for (unsigned thread = 0; thread < threads; thread++)
    fibres[thread].begun = false, fibres[thread].shuffles = 0;
  do {
    const int shuffles = fibres[0].shuffles;
    for (unsigned thread = 0; thread < threads; thread++) run_on(thread);
    for (const Fibre* own = fibres; own < fibres + threads; own++) {
      if (own->waits_at != fibres->waits_at ||
          (own->waits_at && own->stack_used != fibres->stack_used))
        complain("threads part at a barrier", own->waits_at ? own->waits_at : fibres->waits_at);
    }
    epoch += fibres[0].shuffles == shuffles;  // a shuffle orders no memory
  } while (fibres[0].waits_at && !*complaint);
}

// Who has used some four bytes since the last barrier. Another address may take the cell over.
struct Cell {
  std::uint64_t word, epoch;
  int writer, reader;
} cells[CELLS];
constexpr int NOBODY = -1, SEVERAL = -2;

void watch(void* address, unsigned long bytes, bool writes, void* code) {
  const int thread = emulated_thread.x;
  const auto first = reinterpret_cast<std::uint64_t>(address);
  if (first - reinterpret_cast<std::uint64_t>(stacks[thread]) < STACK) return;
  for (std::uint64_t word = first / 4; 4 * word < first + bytes; word += bytes % 8 ? 1 : 2) {
    Cell& cell = cells[(word / 2 + word % 2 * CELLS / 2) % CELLS];
    if (cell.word != word || cell.epoch != epoch) cell = {word, epoch, NOBODY, NOBODY};
    const bool written = cell.writer != NOBODY && cell.writer != thread,
               read = cell.reader != NOBODY && cell.reader != thread;
    if (written || (writes && read)) complain("threads race", code);
    if (writes) cell.writer = thread;
    if (!writes) cell.reader = read ? SEVERAL : thread;
  }
}

}  // namespace

#define CALLER __builtin_return_address(0)
#define HOOKS(bytes)                                                          \
  void __tsan_read##bytes(void* at) { watch(at, bytes, false, CALLER); }      \
  void __tsan_write##bytes(void* at) { watch(at, bytes, true, CALLER); }

extern "C" {
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void* at, unsigned long bytes) { watch(at, bytes, false, CALLER); }
void __tsan_write_range(void* at, unsigned long bytes) { watch(at, bytes, true, CALLER); }
void __tsan_init() {}

void __syncthreads() { wait_at(CALLER); }
double __shfl_xor_sync(unsigned, double value, int distance) {
  const int turn = fibres[emulated_thread.x].shuffles++ % 2;
  fibres[emulated_thread.x].offered[turn] = value;
  wait_at(CALLER);
  return fibres[emulated_thread.x ^ distance].offered[turn];
}
unsigned long long atomicAdd(unsigned long long* counter, unsigned long long more) {
  return (*counter += more) - more;
}
void emulated_exit() { wait_at(nullptr); }
unsigned long long emulated_nanoseconds() {
  return std::chrono::nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count();
}

CUresult cuInit(unsigned flags) { return unless(flags == 0); }
CUresult cuDeviceGet(CUdevice* device, int ordinal) { return *device = 7, unless(ordinal == 0); }
CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  return *context = PRIMARY, unless(device == 7);
}
CUresult cuCtxPushCurrent_v2(CUcontext context) { return depth++, unless(context == PRIMARY); }
CUresult cuCtxPopCurrent_v2(CUcontext* context) { return *context = PRIMARY, unless(!--depth); }
CUresult cuGetErrorString(CUresult, const char** text) {
  return *text = *complaint ? complaint : "refused", unless(true);
}
CUresult cuModuleLoadData(CUmodule* module, const void* image) {
  *module = CUmodule(dlopen(static_cast<const char*>(image), RTLD_NOW));
  if (!*module) snprintf(complaint, sizeof complaint, "%s", dlerror());
  return unless(depth && *module);
}
CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  *function = CUfunction(dlsym(module, name));
  return unless(depth && *function);
}
CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned y, unsigned z,
                        unsigned threads, unsigned ty, unsigned tz, unsigned shared,
                        CUstream stream, void** arguments, void** extra) {
  const std::lock_guard<std::mutex> lock(card);
  Dl_info found{};
  dladdr(function, &found);
  call = reinterpret_cast<decltype(call)>(dlsym(dlopen(found.dli_fname, RTLD_NOW), "call_kernel"));
  kernel = function, argument = arguments[0], *complaint = 0;
  const bool fits = depth && blocks && threads - 1 < MOST_THREADS && y * z * ty * tz == 1;
  if (!fits || shared || stream != STREAM || extra) return unless(false);
  emulated_grid_size.x = blocks, emulated_block_size.x = threads;
  for (emulated_block.x = blocks; !*complaint && emulated_block.x--;) run_block();
  return unless(!*complaint);
}
}
