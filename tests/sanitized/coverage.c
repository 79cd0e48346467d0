// Counts the edges of compiled code that have run. GCC and Clang call this for -fsanitize-coverage=trace-pc.
#include <stdint.h>

enum { SLOTS = 1 << 22 };

static unsigned char seen[SLOTS];
static uintptr_t previous;
long edges;

void __sanitizer_cov_trace_pc(void) {
  uintptr_t place = (uintptr_t)__builtin_return_address(0) * 0x9E3779B97F4A7C15u >> 42;
  unsigned char *slot = &seen[place ^ previous];
  previous = place >> 1;
  edges += !*slot;
  *slot = 1;
}
