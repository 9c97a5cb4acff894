// What NVRTC knows without any header, so that a C++ compiler accepts the CUDA sources.
// driver_on_cpu.cpp runs them.
#include <math.h>

#define __device__
#define __global__
#define __shared__ static
#define __forceinline__ inline __attribute__((always_inline))
#define __noinline__ __attribute__((noinline))
#define __launch_bounds__(...)
#define threadIdx emulated_thread
#define blockIdx emulated_block
#define blockDim emulated_block_size
#define gridDim emulated_grid_size

inline void* operator new(unsigned long, void* place) { return place; }

namespace std {
template <class T>
T&& move(T& value) {
  return static_cast<T&&>(value);
}
}  // namespace std

struct OneAxis {
  unsigned x;
};

extern "C" {
extern OneAxis threadIdx, blockIdx, blockDim, gridDim;
void __syncthreads();
// Unlike a card's, all threads of the block must take part.
double __shfl_xor_sync(unsigned mask, double value, int distance);
unsigned long long atomicAdd(unsigned long long* counter, unsigned long long more);
// These stand in for inline PTX.
[[noreturn]] void emulated_exit();
unsigned long long emulated_nanoseconds();
}

#define EMULATED

// For the one structure that all kernels of a file take, which must be named Launch.
#define CALL_KERNEL                                                              \
  extern "C" void call_kernel(void* kernel, void* argument) {                    \
    reinterpret_cast<void (*)(Launch)>(kernel)(*static_cast<Launch*>(argument)); \
  }
