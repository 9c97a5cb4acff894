// NVRTC has no standard library. This is as much of it as common/ uses.
#pragma once

#ifndef NAN
#define NAN __longlong_as_double(0x7ff8000000000000)
#define INFINITY __longlong_as_double(0x7ff0000000000000)
#endif

namespace std {

using int64_t = long long;
using uint64_t = unsigned long long;

template <class T>
constexpr bool is_floating_point_v = T(0.5) != T(0) && T(0.5) != T(1);

using ::fmax, ::fmin, ::hypot, ::log, ::pow, ::sqrt;
inline double abs(double x) { return ::fabs(x); }
inline bool isnan(double x) { return x != x; }
inline bool isfinite(double x) { return abs(x) < INFINITY; }

// With a NaN, the next three return their first argument.
template <class T>
T max(T a, T b) {
  return a < b ? b : a;
}

template <class T>
T min(T a, T b) {
  return b < a ? b : a;
}

template <class T>
T clamp(T x, T least, T most) {
  return min(max(x, least), most);
}

template <class T, class U>
T exchange(T& place, U value) {
  const T old = place;
  place = value;
  return old;
}

template <class T>
void swap(T& a, T& b) {
  a = exchange(b, a);
}

template <class T>
class optional {
 public:
  optional() {}
  optional(const optional&) = delete;
  ~optional() { reset(); }

  template <class... Given>
  T& emplace(Given&&... given) {
    reset();
    new (&value) T(static_cast<Given&&>(given)...);
    return exists = true, value;
  }

  explicit operator bool() const { return exists; }
  T& operator*() { return value; }
  const T& operator*() const { return value; }
  const T* operator->() const { return &value; }

 private:
  union {
    T value;
  };
  bool exists = false;

  void reset() {
    if (exchange(exists, false)) value.~T();
  }
};

}  // namespace std
