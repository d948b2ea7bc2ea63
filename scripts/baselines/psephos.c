// PSEPHOS on two communities with opposite tastes, one event at a time on one core: the speed baseline and a
// cross-check. 60 and 40 nodes with 3 and 5 slots, 20 Zipf(1) items, utility exp(-t / 2), a reshuffle at every visit.
// Statistics cover the second half of each run. Events are contacts, requests and visits to the infrastructure.
//
//   cc -O3 -march=native psephos.c -o psephos -lm
//   ./psephos VOTE_GAIN HORIZON NETWORKS
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "random.h"

enum { NODES = 100, ITEMS = 20, MAX_PENDING = 256, KINDS = 7 };
static const int SIZE[2] = {60, 40}, FIRST[2] = {0, 60}, SLOTS[2] = {3, 5};
static const double NU = 0.5;
// Contacts within each class and between them, then the requests and the visits of each class.
static const double RATE[KINDS] = {0.02 * 60 * 59 / 2, 0.04 * 40 * 39 / 2, 0.004 * 60 * 40, 30, 10, 6, 2};

typedef struct { int item; double time; } Request;
typedef struct {
  u64 holds, wants;
  double vote[ITEMS], report[ITEMS], last[ITEMS], interval[ITEMS];  // votes are scaled by exp(gain (now - origin))
  int pending;
  Request request[MAX_PENDING];
} Node;

static Node node[NODES];
static double gain, origin, cumulative[ITEMS], warmup, total;
static long served;

static inline double weight(double now) {
  if (gain * (now - origin) > 200) {
    for (int n = 0; n < NODES; n++)
      for (int w = 0; w < ITEMS; w++) node[n].vote[w] *= exp(gain * (origin - now));
    origin = now;
  }
  return gain * exp(gain * (now - origin));
}

static inline void ask(Node *n, int class, double now) {
  double u = uniform();
  int item = 0;
  while (item < ITEMS - 1 && cumulative[item] < u) item++;
  if (class) item = ITEMS - 1 - item;
  double interval = n->interval[item] ? n->interval[item] : now, worth = exp(-NU * interval);
  n->vote[item] += weight(now) * (1 - worth);
  if (n->holds >> item & 1) { total += now > warmup, served += now > warmup; return; }
  if (n->pending == MAX_PENDING) { fputs("request table full\n", stderr); exit(1); }
  n->request[n->pending++] = (Request){item, now};
  n->report[item] = (n->wants >> item & 1 ? n->report[item] : 0) + interval * NU * worth;
  n->wants |= 1ULL << item;
}

static inline void offer(Node *n, u64 items, double now) {
  for (u64 open = items; open; open &= open - 1) {
    int item = __builtin_ctzll(open);
    n->interval[item] = now - n->last[item], n->last[item] = now;
  }
  if (!(n->wants & items)) return;
  for (int k = n->pending - 1; k >= 0; k--) {
    if (!(items >> n->request[k].item & 1)) continue;
    if (now > warmup) total += exp(-NU * (now - n->request[k].time)), served++;
    n->request[k] = n->request[--n->pending];
  }
  n->wants &= ~items;
}

static inline void report(const Node *from, Node *to, double scale) {
  for (u64 open = from->wants; open; open &= open - 1)
    to->vote[__builtin_ctzll(open)] += scale * from->report[__builtin_ctzll(open)];
}

static inline void meet(Node *a, Node *b, double now) {
  if (a->wants | b->wants) {
    double scale = weight(now);
    report(a, b, scale), report(b, a, scale);
  }
  offer(a, b->holds, now), offer(b, a->holds, now);
}

static inline void visit(Node *n, double now) {
  offer(n, (1ULL << ITEMS) - 1, now);
  for (;;) {  // swap the best item outside for the worst inside
    int best = 0, worst = 0;
    double high = -1, low = INFINITY;
    for (int w = 0; w < ITEMS; w++) {
      if (n->holds >> w & 1) { if (n->vote[w] < low) low = n->vote[w], worst = w; }
      else if (n->vote[w] > high) high = n->vote[w], best = w;
    }
    if (high <= low) return;
    n->holds ^= 1ULL << best | 1ULL << worst;
  }
}

static long run_network(double horizon) {
  double rate = 0;
  long events = 0;
  for (int k = 0; k < KINDS; k++) rate += RATE[k];
  memset(node, 0, sizeof node);
  for (int n = 0; n < NODES; n++) {
    int slots = SLOTS[n >= FIRST[1]];
    for (int s = 0; s < slots; s++) node[n].holds |= 1ULL << (n * slots + s) % ITEMS;
    for (int w = 0; w < ITEMS; w++) node[n].vote[w] = 1e-100 * uniform();
  }
  total = origin = served = 0;
  for (double now = 0; (now -= logf(uniform()) / rate) < horizon; events++) {
    double u = uniform() * rate;
    int kind = 0;
    while (kind < KINDS - 1 && (u -= RATE[kind]) > 0) kind++;
    int class = kind < 2 ? kind : (kind - 1) & 1 && kind > 2, first = below(SIZE[class]);
    Node *n = node + FIRST[class] + first;
    if (kind < 2) {
      int second = below(SIZE[class] - 1);
      meet(n, node + FIRST[class] + second + (second >= first), now);
    } else if (kind == 2) meet(n, node + FIRST[1] + below(SIZE[1]), now);
    else if (kind < 5) ask(n, class, now);
    else visit(n, now);
  }
  return events;
}

int main(int argc, char **argv) {
  if (argc != 4) return fputs("usage: psephos VOTE_GAIN HORIZON NETWORKS\n", stderr), 2;
  double horizon = atof(argv[2]), norm = 0, sum = 0;
  int networks = atoi(argv[3]);
  long events = 0;
  gain = atof(argv[1]), warmup = horizon / 2;
  for (int w = 0; w < ITEMS; w++) cumulative[w] = norm += 1.0 / (w + 1);
  for (int w = 0; w < ITEMS; w++) cumulative[w] /= norm;
  clock_t start = clock();
  for (int k = 0; k < networks; k++) events += run_network(horizon), sum += total / served;
  printf("welfare %.6f ns_per_event %.1f\n", sum / networks, 1e9 * (clock() - start) / CLOCKS_PER_SEC / events);
}
