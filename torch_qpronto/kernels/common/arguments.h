// What Python passes to a kernel: a table of named arrays and numbers, which kernels/library.py
// packs. A pointer can only be had by stating the type and shape that it must have.
#pragma once

#include <team.h>

namespace qpronto {

constexpr int MOST_AXES = 7;

struct Name {
  char text[32] = {};

  Name(const char* name) { append(0, name); }

  // That of a part's array, as in "cost0.weights".
  Name(const char* kind, Index index, const char* name) {
    int end = append(0, kind), power = 1;
    while (power <= index / 10) power *= 10;
    for (; power; power /= 10) text[end++] = '0' + index / power % 10;
    append(append(end, "."), name);
  }

  bool operator==(const Name& other) const {
    for (int at = 0; text[at] == other.text[at]; at++) {
      if (!text[at]) return true;
    }
    return false;
  }

 private:
  int append(int end, const char* more) {
    while (*more && end + 1 < int(sizeof text)) text[end++] = *more++;
    return end;
  }
};

struct Entry {
  enum Kind : std::int64_t { NUMBER, REALS, INTEGERS, FLAGS, FUNCTION };

  Name name;
  Kind kind;
  union {
    double number;
    std::uint64_t address;
  };
  std::int64_t axes,
      shape[MOST_AXES];  // a complex array counts as real, with its last axis doubled
};

// The length that an axis must have.
struct Axis {
  Index length;
  bool may_share = false;

  Axis(Index length) : length(length) {}
};

constexpr Index ANY = -1;

// That length, or else one entry that all share.
inline Axis shared(Index length) {
  Axis axis(length);
  axis.may_share = true;
  return axis;
}

template <class T>
struct Array {
  T* data = nullptr;  // null if an optional array is absent
  Index shape[MOST_AXES] = {};
  std::int64_t strides[MOST_AXES] = {};  // an axis of length one has stride zero

  explicit operator bool() const { return data != nullptr; }

  // The contiguous block at these leading indices.
  template <class... Indices>
  T* at(Indices... indices) const {
    std::int64_t offset = 0;
    [[maybe_unused]] int axis = 0;
    ((offset += indices * strides[axis++]), ...);
    return data + offset;
  }
};

class Arguments {
 public:
  Arguments(const Entry* table, Index count) : table(table), entries(count) {}

  bool has(const Name& name) const { return find(name) != nullptr; }

  double number(const Name& name) const { return entry(name, Entry::NUMBER).number; }

  Index count(const Name& name, Index least = 0) const {
    const double value = number(name);
    require(value >= least && value <= LARGEST_INDEX, name, "is out of range");
    return static_cast<Index>(value);
  }

  // T is double, std::int64_t or bool, and const unless the kernel writes to it.
  template <class T, int Axes>
  Array<T> array(const Name& name, const Axis (&axes)[Axes]) const {
    const auto kind = std::is_floating_point_v<T> ? Entry::REALS
                      : sizeof(T) == 1            ? Entry::FLAGS
                                                  : Entry::INTEGERS;
    const Entry& given = shaped(name, kind, axes, Axes);
    Array<T> result;
    result.data = reinterpret_cast<T*>(given.address);
    for (std::int64_t axis = Axes - 1, stride = 1; axis >= 0; stride *= given.shape[axis--]) {
      result.shape[axis] = given.shape[axis];
      result.strides[axis] = given.shape[axis] == 1 ? 0 : stride;
    }
    return result;
  }

  template <class T, int Axes>
  Array<T> optional(const Name& name, const Axis (&axes)[Axes]) const {
    return has(name) ? array<T>(name, axes) : Array<T>();
  }

  template <class Pointer>
  Pointer function(const Name& name) const {
    return reinterpret_cast<Pointer>(entry(name, Entry::FUNCTION).address);
  }

  static void require(bool holds, const Name& name, const char* complaint) {
    if (!holds) refuse_argument(name.text, complaint);
  }

 private:
  const Entry* table;
  Index entries;

  OUTLINE const Entry* find(const Name& name) const {
    for (Index index = entries; index-- > 0;) {
      if (name == table[index].name) return table + index;
    }
    return nullptr;
  }

  const Entry& entry(const Name& name, Entry::Kind kind) const {
    const Entry* found = find(name);
    require(found != nullptr, name, "is missing");
    require(found->kind == kind, name, "has the wrong type");
    return *found;
  }

  OUTLINE const Entry& shaped(const Name& name, Entry::Kind kind, const Axis* axes,
                              int count) const {
    const Entry& given = entry(name, kind);
    require(given.axes == count, name, "has the wrong number of axes");
    for (int axis = 0; axis < count; axis++) {
      const auto length = given.shape[axis];
      require(length == axes[axis].length ||
                  (axes[axis].length == ANY && length <= LARGEST_INDEX) ||
                  (axes[axis].may_share && length == 1),
              name, "has the wrong shape");
    }
    return given;
  }
};

}  // namespace qpronto
