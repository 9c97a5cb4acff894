// A tensor as a kernel gets it. `Array` in engines/cuda/launch.py is its twin.
#pragma once

#include "numbers.h"

// Its remaining axes are contiguous. A shared axis has stride 0, and an absent array has no data.
template <class T>
struct Array {
  T* data;
  long long strides[4];

  INLINE T* at(long long a, long long b = 0, long long c = 0, long long d = 0) const {
    return data + a * strides[0] + b * strides[1] + c * strides[2] + d * strides[3];
  }
};
