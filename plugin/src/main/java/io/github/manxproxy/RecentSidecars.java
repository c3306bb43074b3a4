package io.github.manxproxy;

import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicLong;

/** Counts the sidecars heard from lately, which is the n of C3's score. */
final class RecentSidecars {
    static final long WINDOW = TimeUnit.SECONDS.toNanos(10);
    static final int LIMIT = 50_000;
    private static final long PRECISION = TimeUnit.SECONDS.toNanos(1);

    private final Map<Long, Long> heardAt = new ConcurrentHashMap<>();
    private final AtomicLong sweptAt;

    RecentSidecars(long now) {
        sweptAt = new AtomicLong(now);
    }

    /** Notes a sidecar, and returns how many there are. */
    int countWith(long sidecar, long now) {
        long swept = sweptAt.get();
        if (now - swept >= PRECISION && sweptAt.compareAndSet(swept, now)) {
            heardAt.values().removeIf(heard -> now - heard > WINDOW);
        }
        // Most calls only read, so the threads of a busy node do not contend.
        Long heard = heardAt.get(sidecar);
        if (heard == null ? heardAt.size() < LIMIT : now - heard >= PRECISION) {
            heardAt.put(sidecar, now);
        }
        return heardAt.size();
    }
}
