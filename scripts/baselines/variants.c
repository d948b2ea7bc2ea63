// Two more baselines from the parts of qcr.c, with its network and a step utility of 10: the uniform placement under
// Poisson contacts, and QCR at gain 0.25 on a replayed trace.
//
//   cc -O3 -march=native variants.c -o variants -lm
//   ./variants fixed HORIZON NETWORKS
//   ./variants replay HORIZON NETWORKS TRACE      (records of a double time and two int32 nodes, in order of time)
#pragma GCC diagnostic ignored "-Wreturn-type"
#define main qcr_main
#include "qcr.c"
#undef main

typedef struct { double time; int32_t first, second; } Contact;

static void reset(void) {
  memset(node, 0, sizeof node);
  for (int k = 0; k < NODES * SLOTS; k++) {
    Node *n = node + k / SLOTS;
    n->holds |= 1ULL << (n->slot[k % SLOTS] = (k / SLOTS + 7 * (k % SLOTS)) % ITEMS);
  }
  total = served = 0;
}

static inline void hand_over(Node *n, u64 offer, double now) {  // `serve`, without mandates
  if (!(n->wants & offer)) return;
  for (int k = n->pending; k--;)
    if (offer >> n->request[k].item & 1) score(now, now - n->request[k].time), n->request[k] = n->request[--n->pending];
  n->wants &= ~offer;
}

static long run_fixed(double horizon) {
  double meetings = PAIR_RATE * NODES * (NODES - 1) / 2, rate = meetings + REQUEST_RATE * NODES;
  long contacts = 0;
  for (double now = 0; (now -= logf(uniform()) / rate) < horizon;) {
    Node *a = node + below(NODES);
    if (uniform() * rate > meetings) { ask(a, now); continue; }
    Node *b = node + below(NODES - 1);
    b += b >= a;
    hand_over(a, b->holds, now), hand_over(b, a->holds, now), contacts++;
  }
  return contacts;
}

static long run_replay(const Contact *trace, long length, double horizon) {
  double rate = REQUEST_RATE * NODES, next = -logf(uniform()) / rate;
  long k = 0;
  for (; k < length && trace[k].time < horizon; k++) {
    for (; next < trace[k].time; next -= logf(uniform()) / rate) ask(node + below(NODES), next);
    meet(trace[k].first, trace[k].second, trace[k].time);
  }
  return k;
}

int main(int argc, char **argv) {
  FILE *file = argc == 5 ? fopen(argv[4], "rb") : NULL;
  if (argc != 4 && !file) return fputs("usage: variants fixed|replay HORIZON NETWORKS [TRACE]\n", stderr), 2;
  double horizon = atof(argv[2]), sum = 0;
  long length = 0, contacts = 0, networks = atol(argv[3]);
  Contact *trace = NULL;
  if (file) {
    fseek(file, 0, SEEK_END), length = ftell(file) / sizeof *trace, rewind(file);
    length = fread(trace = malloc(length * sizeof *trace), sizeof *trace, length, file);
  }
  family = 's', parameter = 10, warmup = horizon / 2;
  tabulate_reaction(0.25);
  for (int i = 0; i < ITEMS; i++) cumulative[i] = (i ? cumulative[i - 1] : 0) + 1.0 / (i + 1);
  for (int i = 0; i < ITEMS; i++) cumulative[i] /= cumulative[ITEMS - 1];
  clock_t start = clock();
  for (int k = 0; k < networks; k++) {
    reset();
    contacts += file ? run_replay(trace, length, horizon) : run_fixed(horizon);
    sum += total / served;
  }
  printf("welfare %.6f ns_per_contact %.1f\n", sum / networks, 1e9 * (clock() - start) / CLOCKS_PER_SEC / contacts);
}
