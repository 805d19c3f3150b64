/* The direct method. gillespie.py prepends N, R, change, reversible and LAWS. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

typedef struct { double up, down; } Pair;
static Pair term(double v) { return v < 0 ? (Pair){0, -v} : (Pair){v, 0}; }
static Pair plus(Pair a, Pair b) { return (Pair){a.up + b.up, a.down + b.down}; }
static Pair minus(Pair a, Pair b) { return (Pair){a.up + b.down, a.down + b.up}; }
static Pair times(Pair a, Pair b) {
    return (Pair){a.up * b.up + a.down * b.down, a.up * b.down + a.down * b.up};
}
static double root(double degree, double x) { return pow(x, 1 / degree); }
static double logb_(double base, double x) { return log(x) / log(base); }

static int is_net[R];

/* `trace` stands in for a count of zero, to take the limit of 0 / 0. */
static void laws(double size, const double *n, double trace, Pair *law) {
    double x[N];
    for (int i = 0; i < N; i++) x[i] = n[i] ? n[i] / size : trace;
    LAWS
}

/* A reversible law is a net rate if it is negative at some random counts. */
void find_net_rates(double size) {
    double n[N];
    Pair law[R];
    memset(is_net, 0, sizeof is_net);
    srand48(0);
    for (int trial = 0; trial < 1000; trial++) {
        for (int i = 0; i < N; i++) n[i] = floor(pow(1e12, pow(drand48(), 3))) - 1;
        laws(size, n, 0, law);
        for (int r = 0; r < R; r++)
            is_net[r] |= reversible[r] && law[r].down > law[r].up * (1 + 1e-12);
    }
}

/* Fill in each reaction's two directions. Return their sum. */
double propensities(double size, const double *n, double *rate) {
    Pair law[R], limit[R];
    double total = 0;
    int has_limit = 0;
    laws(size, n, 0, law);
    for (int r = 0; r < R; r++) {
        Pair p = law[r];
        if (isnan(p.up - p.down)) {
            if (!has_limit++) laws(size, n, 1e-100, limit);
            p = limit[r];
            p = (Pair){p.up < 1e-80 ? 0 : p.up, p.down < 1e-80 ? 0 : p.down};
        }
        if (!is_net[r]) p = term(p.up - p.down);
        int moves = 0;
        for (int i = 0; i < N; i++) {
            moves |= change[r][i] != 0;
            if (n[i] + change[r][i] < 0) p.up = 0;
            if (n[i] - change[r][i] < 0) p.down = 0;
        }
        if (!moves) p = (Pair){0, 0};
        total += (rate[2 * r] = size * p.up) + (rate[2 * r + 1] = size * p.down);
    }
    return total;
}

/* Average over the second half of the steps, each weighed by its mean holding time. */
int simulate(double size, const double *start, int steps, int seed, double out[3][N]) {
    double n[N], rate[2 * R], time = 0;
    memcpy(n, start, sizeof n);
    srand48(seed + 1);
    for (int step = 0; step < steps; step++) {
        double total = propensities(size, n, rate);
        if (!isfinite(total)) return 1;
        double stay = total ? (2 * step >= steps) / total : 1e200; /* or for ever */
        time += stay;
        for (int i = 0; i < N; i++) {
            out[0][i] += stay * n[i];
            out[1][i] += stay * n[i] * n[i];
            if (n[i] > out[2][i]) out[2][i] = n[i];
        }
        if (!total) break;
        int k = 0;
        for (double u = drand48() * total; k < 2 * R - 1 && (u -= rate[k]) >= 0;) k++;
        for (int i = 0; i < N; i++) n[i] += (k % 2 ? -1 : 1) * change[k / 2][i];
    }
    for (int i = 0; i < N; i++) out[0][i] /= time, out[1][i] /= time;
    return 0;
}
