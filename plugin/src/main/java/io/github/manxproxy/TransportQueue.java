package io.github.manxproxy;

import java.util.function.IntSupplier;
import org.apache.cassandra.concurrent.SEPExecutor;
import org.apache.cassandra.concurrent.SharedExecutorPool;

/** Counts the requests that wait for one of the node's CQL threads. */
final class TransportQueue implements IntSupplier {
    /** Found on first use, since the pool is made after the handler. */
    private volatile SEPExecutor pool;

    @Override
    public int getAsInt() {
        if (pool == null) {
            pool = SharedExecutorPool.SHARED.executors.stream()
                    .filter(executor -> executor.name.equals("Native-Transport-Requests"))
                    .findAny()
                    .orElseThrow(() -> new IllegalStateException("This Cassandra has no Native-Transport-Requests pool"));
        }
        return pool.getPendingTaskCount();
    }
}
