// Gravity between bodies in double precision, then the Mandelbrot set in single precision: every
// kind of float operation. Fused operations are spelled out, so that any IEEE 754 host agrees.
#include "runtime.h"

enum { BODIES = 32, TICKS = 11800, PIXELS = 640, DEPTH = 200 };
static struct body {
    double x, y, z, vx, vy, vz;
} bodies[BODIES];

static void tick(void) {
    for (struct body *a = bodies; a < bodies + BODIES; a++)
        for (struct body *b = bodies; b < a; b++) {
            double x = b->x - a->x, y = b->y - a->y, z = b->z - a->z;
            double square = __builtin_fma(x, x, __builtin_fma(y, y, __builtin_fma(z, z, 0.01)));
            double pull = 0.0001 / (square * __builtin_sqrt(square));
            a->vx += x * pull, a->vy += y * pull, a->vz += z * pull;
            b->vx -= x * pull, b->vy -= y * pull, b->vz -= z * pull;
        }
    for (struct body *a = bodies; a < bodies + BODIES; a++)
        a->x += a->vx * 0.01, a->y += a->vy * 0.01, a->z += a->vz * 0.01;
}

static int escape_time(float real, float imaginary) {
    float x = 0, y = 0;
    int time = 0;
    for (; time < DEPTH && x * x + y * y < 4; time++) {
        float next = x * x - y * y + real;
        y = __builtin_fmaf(x + x, y, imaginary);
        x = next;
    }
    return time;
}

int main(void) {
    uint64_t random = 5, checksum = 0;
    for (int i = 0; i < BODIES; i++) {
        bodies[i].x = next_random(&random) * 0x1p-62;
        bodies[i].y = next_random(&random) * 0x1p-62;
        bodies[i].z = next_random(&random) * 0x1p-62;
    }
    for (int i = 0; i < TICKS; i++) tick();
    for (int i = 0; i < BODIES; i++) checksum = fold(checksum, (int64_t)(bodies[i].x * 0x1p48));
    for (int row = 0; row < PIXELS; row++)
        for (int column = 0; column < PIXELS; column++)
            checksum = fold(checksum, escape_time(2.5f * column / PIXELS - 2, 2.5f * row / PIXELS - 1.25f));
    return report("floats", checksum, 13230518754585954484u);
}
