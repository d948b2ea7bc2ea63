// The random numbers of all baselines: wyrand.
#include <stdint.h>

typedef uint64_t u64;

static inline u64 bits(void) {
  static u64 state = 1;
  state += 0xa0761d6478bd642fULL;
  __uint128_t product = (__uint128_t)state * (state ^ 0xe7037ed1a0b428dbULL);
  return (u64)(product >> 64) ^ (u64)product;
}
static inline double uniform(void) { return ((bits() >> 11) + 0.5) * 0x1p-53; }
static inline int below(int n) { return (int)(((bits() >> 32) * n) >> 32); }
