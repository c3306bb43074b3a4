package io.github.manxproxy;

import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.Semaphore;
import java.util.concurrent.TimeUnit;
import java.util.function.Supplier;

/** Lets the tasks with one key run one at a time, in the order of their arrival. */
final class Turns {
    private static final class Queue {
        final Semaphore turn = new Semaphore(1, true);
        /** Guarded by the map's lock for the key. */
        int members;
    }

    private final ConcurrentHashMap<Object, Queue> queues = new ConcurrentHashMap<>();

    /** Runs a task in its turn, or out of turn once it has waited so long. */
    <T> T take(Object key, long patienceMillis, Supplier<T> task) {
        Queue queue = queues.compute(key, (unused, known) -> {
            Queue joined = known == null ? new Queue() : known;
            joined.members++;
            return joined;
        });
        boolean hasTurn = await(queue.turn, patienceMillis);
        try {
            return task.get();
        } finally {
            if (hasTurn) {
                queue.turn.release();
            }
            queues.compute(key, (unused, left) -> --left.members == 0 ? null : left);
        }
    }

    private static boolean await(Semaphore turn, long millis) {
        try {
            return turn.tryAcquire(millis, TimeUnit.MILLISECONDS);
        } catch (InterruptedException stopping) {
            Thread.currentThread().interrupt();
            return false;
        }
    }

    int keys() {
        return queues.size();
    }
}
