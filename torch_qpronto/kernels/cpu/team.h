// The team that works on one member, which on a CPU is a single thread. common/README.md has the
// rules that let the same code run on a block of CUDA threads.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <new>
#include <numeric>
#include <optional>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "support/memory.h"

#define OUTLINE

namespace qpronto {

constexpr double LARGEST_INDEX = 0x1p50;

[[noreturn]] inline void refuse_argument(const char* name, const char* complaint) {
  throw std::invalid_argument(std::string("The kernel's argument ") + name + " " + complaint + ".");
}

[[noreturn]] inline void refuse_size() { throw std::bad_alloc(); }

template <class Work>
[[gnu::always_inline]] inline void once(Work work) {
  work();
}

template <class Work>
[[gnu::always_inline]] inline void for_each(Index count, Work work) {
#pragma GCC ivdep
  for (Index at = 0; at < count; at++) work(at);
}

template <class Work>
[[gnu::always_inline]] inline void for_each(Index rows, Index columns, Work work) {
  for (Index row = 0; row < rows; row++) {
#pragma GCC ivdep
    for (Index at = 0; at < columns; at++) work(row, at);
  }
}

// `start` and all terms, joined two at a time. To join `start` again must change nothing.
template <class Term, class Join>
double reduce(Index count, double start, Term term, Join join) {
  for (Index at = 0; at < count; at++) start = join(start, term(at));
  return start;
}

// The indices of `keys`, which are not NaN, with the largest key first.
inline void sort_indices(Index* order, const double* keys, Index count) {
  std::iota(order, order + count, 0);
  std::sort(order, order + count, [&](Index a, Index b) { return keys[a] > keys[b]; });
}

inline double dot(const double* a, const double* b, Index count) {
  Vector sums{};
  Index at = 0;
  for (; at + LANES <= count; at += LANES) sums += load(a + at) * load(b + at);
  double total = sum(sums);
  for (; at < count; at++) total += a[at] * b[at];
  return total;
}

// y += factor · x.
inline void add(double* y, double factor, const double* x, Index count) {
  Index at = 0;
  for (; at + LANES <= count; at += LANES) store(y + at, load(y + at) + factor * load(x + at));
  for (; at < count; at++) y[at] += factor * x[at];
}

namespace alone {
using qpronto::add;
using qpronto::dot;
}  // namespace alone

}  // namespace qpronto
