// How a kernel is offered to Python, which passes the table of common/arguments.h.
#pragma once

#include "../../common/arguments.h"

namespace qpronto {

inline thread_local std::string last_error;

// No exception may reach the interpreter. Returns 0, or 1 for an error, or 2 for want of memory.
inline int guarded(void (*kernel)(const Arguments&), const Entry* table, std::size_t count) {
  try {
    kernel(Arguments(table, count));
    return 0;
  } catch (const std::bad_alloc&) {
    return 2;
  } catch (const std::exception& error) {
    last_error = error.what();
    return 1;
  }
}

}  // namespace qpronto

#define QPRONTO_EXPORT extern "C" __attribute__((visibility("default")))

// Offers `void qpronto::name(const Arguments&)` to Python.
#define QPRONTO_KERNEL(name)                                                          \
  QPRONTO_EXPORT int qpronto_##name(const qpronto::Entry* table, std::size_t count) { \
    return qpronto::guarded(qpronto::name, table, count);                             \
  }
