package io.github.manxproxy;

import java.util.concurrent.TimeUnit;

/**
 * How long a read of one table waits for its replicas before one more is asked. Cassandra waits for the 99th
 * percentile, which soon consists of the very pauses that it should cut short. This follows the 90th.
 */
final class Patience {
    private static final double FACTOR = 3;
    private static final long LEAST_MICROS = 2000;
    private static final int SETTLED_AFTER = 200;

    // Threads may overwrite each other's steps. That only loses a sample.
    private volatile double p90Nanos = TimeUnit.MILLISECONDS.toNanos(2);
    private volatile int samples;

    /** Steps towards a read's time, by less and less as it learns. */
    void add(long nanos) {
        int seen = samples;
        if (seen < SETTLED_AFTER) {
            samples = seen + 1;
        }
        double step = 10.0 / (11 + seen);
        double p90 = p90Nanos;
        p90Nanos = nanos > p90 ? p90 * (1 + 0.9 * step) : p90 / (1 + 0.1 * step);
    }

    long micros() {
        return Math.max(LEAST_MICROS, TimeUnit.NANOSECONDS.toMicros((long) (FACTOR * p90Nanos)));
    }
}
