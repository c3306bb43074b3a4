package io.github.manxproxy;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;

import java.util.concurrent.atomic.AtomicInteger;
import java.util.stream.IntStream;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.Timeout;

@Timeout(60)
class TurnsTest {
    private static final long FOR_EVER = Long.MAX_VALUE;
    private final Turns turns = new Turns();

    @Test
    void tasksWithOneKeyNeverOverlap() {
        AtomicInteger running = new AtomicInteger();
        int most = IntStream.range(0, 10_000).parallel().map(unused -> turns.take("k", FOR_EVER, () -> {
            int together = running.incrementAndGet();
            Thread.yield();
            running.decrementAndGet();
            return together;
        })).max().getAsInt();
        assertEquals(1, most);
        assertEquals(0, turns.keys());
    }

    @Test
    void otherKeysAndImpatientTasksDoNotWait() {
        assertEquals("ran", turns.take("k", FOR_EVER, () -> turns.take("other", FOR_EVER, () -> "ran")));
        assertEquals("ran", turns.take("k", FOR_EVER, () -> turns.take("k", 1, () -> "ran")));
    }

    @Test
    void failedTaskPassesItsTurnOn() {
        assertThrows(IllegalStateException.class, () -> turns.take("k", FOR_EVER, () -> {
            throw new IllegalStateException();
        }));
        assertEquals("ran", turns.take("k", FOR_EVER, () -> "ran"));
    }
}
