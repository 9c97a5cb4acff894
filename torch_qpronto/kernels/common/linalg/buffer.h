// Arrays that a team shares, and its sums and other loops over them.
#pragma once

#include <team.h>

namespace qpronto {

constexpr double EPSILON = 0x1p-52;

template <class T>
void fill(T* to, Index count, T value) {
  for_each(count, [=](Index at) { to[at] = value; });
}

template <class T>
void copy(T* to, const T* from, Index count) {
  for_each(count, [=](Index at) { to[at] = from[at]; });
}

template <class Term>
double sum_of(Index count, Term term) {
  return reduce(count, 0, term, [](double a, double b) { return a + b; });
}

// The next two pass over a term that is NaN.
template <class Term>
double max_of(Index count, double least, Term term) {
  return reduce(count, least, term, [](double a, double b) { return std::max(a, b); });
}

template <class Term>
double min_of(Index count, double most, Term term) {
  return reduce(count, most, term, [](double a, double b) { return std::min(a, b); });
}

template <class Test>
bool any_of(Index count, Test test) {
  return max_of(count, 0, [&](Index at) { return double(test(at)); }) > 0;
}

// Of values that can be copied as bytes.
template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index count, T value = T()) : Buffer(unset(count)) { fill(data(), count, value); }
  Buffer(const T* from, Index count) : Buffer(unset(count)) { copy(data(), from, count); }
  Buffer(const Buffer& other) : Buffer(other.data(), other.count) {}
  Buffer(Buffer&& other) noexcept { swap(other); }
  Buffer& operator=(Buffer other) noexcept { return swap(other), *this; }

  static Buffer unset(Index count) {
    Buffer buffer;
    if ((buffer.count = count)) buffer.memory = allocate((count * sizeof(T) + 7) / 8);
    return buffer;
  }

  // With value_at(0), value_at(1), ….
  template <class Function>
  static Buffer of(Index count, Function value_at) {
    Buffer buffer = unset(count);
    for_each(count, [&, to = buffer.data()](Index at) { to[at] = value_at(at); });
    return buffer;
  }

  void append(const T& value) {
    *this = of(count + 1, [&](Index at) { return at < count ? (*this)[at] : value; });
  }

  Index size() const { return count; }
  bool empty() const { return count == 0; }
  T* data() const { return reinterpret_cast<T*>(memory.get()); }
  T& operator[](Index at) const { return data()[at]; }
  const T* begin() const { return data(); }
  const T* end() const { return data() + count; }

 private:
  Memory memory;
  Index count = 0;

  void swap(Buffer& other) {
    memory.swap(other.memory);
    std::swap(count, other.count);
  }
};

using Reals = Buffer<double>;

inline double sum(const Reals& values) {
  return sum_of(values.size(), [&](Index at) { return values[at]; });
}

inline double dot(const Reals& a, const Reals& b) { return dot(a.data(), b.data(), a.size()); }

inline void add(const Reals& y, double factor, const Reals& x) {
  add(y.data(), factor, x.data(), x.size());
}

inline void scale(const Reals& values, double factor) {
  for_each(values.size(), [=, x = values.data()](Index at) { x[at] *= factor; });
}

namespace alone {
inline void scale(double* x, double factor, Index count) {
  for (Index at = 0; at < count; at++) x[at] *= factor;
}
}  // namespace alone

// from + size · step.
inline Reals moved(Reals from, double size, const Reals& step) {
  add(from, size, step);
  return from;
}

}  // namespace qpronto
