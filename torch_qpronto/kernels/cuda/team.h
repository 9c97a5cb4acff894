// The team that works on one member: a block of TEAM threads, by the rules of common/README.md.
//
// Whatever writes stands between two barriers. The first waits for those who still read.
#pragma once

#include "standard.h"

#define OUTLINE __noinline__  // or the compiler would copy all of the solver to each call

namespace qpronto {

using Index = int;

constexpr double LARGEST_INDEX = 0x7fffffff;
constexpr Index LANES = 1, WARP = 32;

constexpr Index padded(Index count) { return count; }

// What all teams of a launch write to. `SIGNALS` in engines/cuda/engine.py is its twin.
struct Signals {
  unsigned long long taken;  // members
  unsigned long long cramped, refused;
};

struct Team {
  static constexpr int SIZE_CLASSES = 128;

  Signals* signals;
  double *unused, *end;         // of its arena, the memory that it has to itself
  double* spare[SIZE_CLASSES];  // lists of released arrays, each of which starts with the next
  double messages[TEAM / WARP];
};

__shared__ Team team;

#ifdef EMULATED
[[noreturn]] inline void leave() { emulated_exit(); }
inline double seconds() { return 1e-9 * emulated_nanoseconds(); }
inline void prefetch(const void*) {}
#else
[[noreturn]] inline void leave() {
  asm volatile("exit;");
  __builtin_unreachable();
}
inline double seconds() {
  unsigned long long nanoseconds;
  asm volatile("mov.u64 %0, %%globaltimer;" : "=l"(nanoseconds));
  return 1e-9 * nanoseconds;
}
inline void prefetch(const void* address) { asm volatile("prefetch.L1 [%0];" ::"l"(address)); }
#endif

inline Index thread() { return threadIdx.x; }

template <class Work>
__forceinline__ void once(Work work) {
  __syncthreads();
  if (thread() == 0) work();
  __syncthreads();
}

// What one thread finds, for all.
template <class Question>
double ask_once(Question question) {
  once([&] { team.messages[0] = question(); });
  return team.messages[0];
}

template <class Work>
__forceinline__ void for_each(Index count, Work work) {
  __syncthreads();
#pragma unroll 1
  for (Index at = thread(); at < count; at += TEAM) work(at);
  __syncthreads();
}

template <class Work>
__forceinline__ void for_each(Index rows, Index columns, Work work) {
  for_each(rows * columns, [&](Index at) { work(at / columns, at % columns); });
}

// Among each `threads` neighbours in a warp. All of them get the very same number.
template <class Join>
__forceinline__ double across(Index threads, double own, Join join) {
  for (Index distance = threads / 2; distance > 0; distance /= 2)
    own = join(own, __shfl_xor_sync(~0u, own, distance));
  return own;
}

// `start` and all terms, joined two at a time. To join `start` again must change nothing.
template <class Term, class Join>
__forceinline__ double reduce(Index count, double start, Term term, Join join) {
#pragma unroll 1
  for (Index at = thread(); at < count; at += TEAM) start = join(start, term(at));
  double result = across(WARP, start, join);
  if (TEAM == WARP) return result;
  __syncthreads();
  if (thread() % WARP == 0) team.messages[thread() / WARP] = result;
  __syncthreads();
  result = team.messages[0];
  for (Index warp = 1; warp < TEAM / WARP; warp++) result = join(result, team.messages[warp]);
  return result;
}

inline void form_team(double* arena, std::int64_t size, Signals* signals) {
  for_each(Team::SIZE_CLASSES, [](Index size_class) { team.spare[size_class] = nullptr; });
  once([&] { team.signals = signals, team.unused = arena, team.end = arena + size; });
}

// There are no exceptions here, so the team signals and leaves. Its member stays as it was.
[[noreturn]] OUTLINE inline void refuse_argument(const char*, const char*) {
  once([] { team.signals->refused = true; });
  leave();
}

[[noreturn]] OUTLINE inline void refuse_size() {
  once([] { team.signals->cramped = true; });
  leave();
}

// An array in the arena.
class Memory {
 public:
  Memory() = default;
  Memory(double* data, int size_class) : data(data), size_class(size_class) {}
  Memory(const Memory&) = delete;
  Memory(Memory&& other) { swap(other); }
  Memory& operator=(Memory&& other) { return swap(other), *this; }
  __forceinline__ ~Memory() {
    if (data) release(data, size_class);
  }

  double* get() const { return data; }
  void swap(Memory& other) { std::swap(data, other.data), std::swap(size_class, other.size_class); }

 private:
  double* data = nullptr;
  int size_class = 0;

  OUTLINE static void release(double* data, int size_class) {
    once([=] { *reinterpret_cast<double**>(data) = std::exchange(team.spare[size_class], data); });
  }
};

// Sizes are rounded up to whole cache lines and to four values an octave, so that arrays are
// reused.
OUTLINE inline Memory allocate(std::int64_t size) {
  constexpr int LINE = 16;
  if (size > LARGEST_INDEX) refuse_size();
  int lines = size / LINE + (size % LINE || !size), octave = 0;
  for (; lines > 8; octave++) lines = (lines + 1) / 2;
  const int size_class = 4 * octave + lines;
  size = std::int64_t(LINE * lines) << octave;
  double *const spare = team.spare[size_class], *const data = spare ? spare : team.unused;
  if (!spare && size > team.end - data) refuse_size();
  once([=] {
    if (spare) team.spare[size_class] = *reinterpret_cast<double**>(spare);
    if (!spare) team.unused += size;
  });
  return {data, size_class};
}

// The indices of `keys`, which are not NaN, with the largest key first.
inline void sort_indices(Index* order, const double* keys, Index count) {
  for_each(count, [=](Index own) {
    Index rank = 0;
    for (Index at = 0; at < count; at++)
      rank += keys[at] > keys[own] || (keys[at] == keys[own] && at < own);
    order[rank] = own;
  });
}

OUTLINE inline double dot(const double* a, const double* b, Index count) {
  return reduce(
      count, 0, [=](Index at) { return a[at] * b[at]; }, [](double x, double y) { return x + y; });
}

// y += factor · x.
OUTLINE inline void add(double* y, double factor, const double* x, Index count) {
  for_each(count, [=](Index at) { y[at] += factor * x[at]; });
}

namespace alone {

inline double dot(const double* a, const double* b, Index count) {
  double total = 0;
#pragma unroll 4
  for (Index at = 0; at < count; at++) total += a[at] * b[at];
  return total;
}

inline void add(double* __restrict__ y, double factor, const double* __restrict__ x, Index count) {
#pragma unroll 4
  for (Index at = 0; at < count; at++) y[at] += factor * x[at];
}

}  // namespace alone

}  // namespace qpronto
