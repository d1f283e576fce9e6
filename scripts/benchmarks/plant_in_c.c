/* The gas plant's valuation as fast as we can write it by hand: float32, every core, vectorised across paths.
   The model, policy and table of profiles are those of plant_baselines.py, whose `Work` names these arrays.
   STATES, MOVES and LAGGED are given when it is compiled, so that every inner loop is unrolled. */
#include <math.h>
#include <stdint.h>

#define LANES 64
#define EACH _Pragma("omp simd") for (int p = 0; p < LANES; p++)
#define UNROLLED _Pragma("GCC unroll 64")

typedef struct {
    const float *level, *alpha, *beta, *short_run, *season, *weekday, *garch, *location, *skew, *factor, *burn;
    const float *volumes, *continuation, *low, *high;
    const int32_t *source, *target, *opening;
    float equilibrium, price_cap, variance_cap, mixing_mean, mixing_shape;
    float variable_cost, carbon_intensity, efficiency, least_load;
} Work;

static inline uint32_t mixed(uint64_t x) {
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9u;
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBu;
    return (uint32_t)(x ^ (x >> 31));
}

/* xoshiro128+ (Blackman and Vigna 2018), one generator a path. */
static inline void uniforms(uint32_t s[4][LANES], float *restrict out) {
    EACH {
        uint32_t word = s[0][p] + s[3][p], shifted = s[1][p] << 9;
        s[2][p] ^= s[0][p], s[3][p] ^= s[1][p], s[1][p] ^= s[2][p], s[0][p] ^= s[3][p], s[2][p] ^= shifted;
        s[3][p] = s[3][p] << 11 | s[3][p] >> 21;
        out[p] = ((int32_t)(word >> 9) + 0.5f) * 0x1p-23f;
    }
}

static void block(const Work *w, int steps, int64_t first, float *restrict total) {
    uint32_t seeds[4][LANES];
    int32_t state[LANES] = {0};
    float level[3][LANES], variance[3][LANES], changes[LAGGED][LANES] = {{0}}, u[5][LANES], z[4][LANES];
    float last_margin[LANES] = {0}, last_fuel[LANES] = {0}, price[3][LANES];
    const float ceiling = logf(w->price_cap), mean = w->mixing_mean, half = mean / (2 * w->mixing_shape);
    for (int p = 0; p < LANES; p++) {
        for (int i = 0; i < 4; i++) seeds[i][p] = mixed((4 * (first + p) + i + 1) * 0x9E3779B97F4A7C15u);
        for (int i = 0; i < 3; i++) level[i][p] = w->level[i], variance[i][p] = w->garch[9 + i];
        total[p] = 0;
    }
    for (int step = 0; step < steps; step++) {
        for (int i = 0; i < 5; i++) uniforms(seeds, u[i]);
        /* Box and Muller. The cosine comes from the sine, on a half turn whose side one bit gives. */
        for (int i = 0; i < 4; i += 2) EACH {
            float radius = sqrtf(-2 * logf(u[i][p])), turn = 2 * u[i + 1][p] - 1;
            float sine = sinf((fabsf(turn) - 0.5f) * 3.14159265f);
            z[i][p] = radius * sine, z[i + 1][p] = copysignf(radius * sqrtf(fmaxf(1 - sine * sine, 0)), turn);
        }
        EACH {
            /* Michael, Schucany and Haas, from the larger root, which loses no digits. */
            float y = half * z[3][p] * z[3][p], large = 1 + y + sqrtf(y * (2 + y));
            float mixing = mean * (u[4][p] * (1 + large) <= large ? 1 / large : large), root = sqrtf(mixing);
            float gap = w->beta[0] * level[0][p] + w->beta[1] * level[1][p] + w->beta[2] * level[2][p] - w->equilibrium;
            float change[3];
            UNROLLED for (int i = 0; i < 3; i++) {
                float normal = w->factor[3 * i] * z[0][p] + w->factor[3 * i + 1] * z[1][p] + w->factor[3 * i + 2] * z[2][p];
                float residual = sqrtf(variance[i][p]) * (w->location[i] + w->skew[i] * mixing + root * normal);
                float unheld = w->garch[i] + w->garch[3 + i] * residual * residual + w->garch[6 + i] * variance[i][p];
                variance[i][p] = fminf(unheld, w->variance_cap);
                change[i] = w->alpha[i] * gap + w->weekday[3 * step + i] + residual;
                UNROLLED for (int j = 0; j < LAGGED; j++) change[i] += w->short_run[LAGGED * i + j] * changes[j][p];
            }
            UNROLLED for (int j = LAGGED - 1; j >= 3; j--) changes[j][p] = changes[j - 3][p];
            UNROLLED for (int i = 0; i < 3; i++) changes[i][p] = change[i], level[i][p] += change[i];
        }
        for (int i = 0; i < 3; i++) EACH price[i][p] = expf(fminf(level[i][p] + w->season[3 * step + i], ceiling));

        float margin[LANES], fuel[LANES], after[STATES][LANES], best[LANES], earned[LANES];
        int32_t next[LANES];
        EACH {
            margin[p] = price[0][p] - w->variable_cost, fuel[p] = price[1][p] + w->carbon_intensity * price[2][p];
            float cost = fuel[p] * (1 / w->efficiency), spread = margin[p] - cost;
            float sign = spread / (fabsf(spread) + 0.03f * (fabsf(margin[p]) + cost));
            float hour = fmaxf((margin[p] - cost * w->burn[0]) * w->least_load, margin[p] - cost * w->burn[1]);
            float x0 = fmaxf(hour, 0), x1 = fminf(spread, 0), x2 = cost, x3 = cost * sign, x4 = x3 * sign;
#define HELD(x, i) x = fminf(fmaxf(x, w->low[5 * step + i]), w->high[5 * step + i])
            HELD(x0, 0), HELD(x1, 1), HELD(x2, 2), HELD(x3, 3), HELD(x4, 4);
            UNROLLED for (int s = 0; s < STATES; s++) {
                const float *c = w->continuation + 6 * (STATES * step + s);
                after[s][p] = c[5] + c[0] * x0 + c[1] * x1 + c[2] * x2 + c[3] * x3 + c[4] * x4;
            }
            best[p] = -1e30f, earned[p] = 0, next[p] = 0;
        }
        for (int move = 0; move < MOVES; move++) {
            if (!step && !w->opening[move]) continue;
            const float *v = w->volumes + 5 * (MOVES * step + move);
            const int32_t source = w->source[move], target = w->target[move];
            EACH {
                float cash = v[4] + v[0] * last_margin[p] + v[1] * last_fuel[p] + v[2] * margin[p] + v[3] * fuel[p];
                float score = cash + after[target][p];
                int better = (state[p] == source) & (score > best[p]);
                best[p] = better ? score : best[p], earned[p] = better ? cash : earned[p];
                next[p] = better ? target : next[p];
            }
        }
        EACH total[p] += earned[p], state[p] = next[p], last_margin[p] = margin[p], last_fuel[p] = fuel[p];
    }
}

/* `totals` has room for `paths` rounded up to whole blocks. */
void values(const Work *w, int steps, int64_t paths, int threads, float *totals) {
#pragma omp parallel for schedule(dynamic, 16) num_threads(threads)
    for (int64_t first = 0; first < paths; first += LANES) block(w, steps, first, totals + first);
}
