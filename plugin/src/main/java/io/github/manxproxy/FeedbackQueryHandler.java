package io.github.manxproxy;

import java.nio.ByteBuffer;
import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.Function;
import java.util.function.IntSupplier;
import java.util.function.LongSupplier;
import org.apache.cassandra.cql3.QueryHandler;
import org.apache.cassandra.transport.messages.ResultMessage;
import org.slf4j.LoggerFactory;

/**
 * Adds the node's queue length, the service time and the number of sidecars to the reply of each
 * request that asks for them. docs/plugin.md has the wire format.
 */
public final class FeedbackQueryHandler extends ForwardingQueryHandler {
    static final String KEY = "manx";
    static final byte VERSION = 1;
    private static final int REQUEST_SIZE = 9;
    private static final int REPORT_SIZE = 13;

    private final IntSupplier waiting;
    private final LongSupplier nanoTime;
    /** With many threads, requests pile up inside the handler long before any waits for a thread. */
    private final AtomicInteger running = new AtomicInteger();
    private final RecentSidecars sidecars;
    private final AtomicBoolean faultLogged = new AtomicBoolean();

    /** Called by Cassandra. The property {@code manx.wrapped_handler} names a handler to wrap. */
    public FeedbackQueryHandler() {
        this(namedBy("manx.wrapped_handler"), new TransportQueue(), System::nanoTime);
    }

    FeedbackQueryHandler(QueryHandler next, IntSupplier waiting, LongSupplier nanoTime) {
        super(next);
        this.waiting = waiting;
        this.nanoTime = nanoTime;
        this.sidecars = new RecentSidecars(nanoTime.getAsLong());
    }

    @Override
    ResultMessage around(Map<String, ByteBuffer> payload, Function<Map<String, ByteBuffer>, ResultMessage> run) {
        ByteBuffer ask = payload == null ? null : payload.get(KEY);
        long start = nanoTime.getAsLong();
        ResultMessage result;
        running.incrementAndGet();
        try {
            result = run.apply(ask == null ? payload : withoutAsk(payload));
        } finally {
            running.decrementAndGet();
        }
        if (ask != null && ask.remaining() >= REQUEST_SIZE) {
            try {
                report(result, ask.getLong(ask.position() + 1), start);
            } catch (RuntimeException | LinkageError fault) {
                // The statement has run. Its client must get the result, with or without feedback.
                if (!faultLogged.getAndSet(true)) {
                    LoggerFactory.getLogger(FeedbackQueryHandler.class).warn("Replying without manx feedback", fault);
                }
            }
        }
        return result;
    }

    /** Returns the payload as the application sent it. */
    private static Map<String, ByteBuffer> withoutAsk(Map<String, ByteBuffer> payload) {
        if (payload.size() == 1) {
            return null;
        }
        Map<String, ByteBuffer> rest = new HashMap<>(payload);
        rest.remove(KEY);
        return rest;
    }

    private void report(ResultMessage result, long sidecar, long start) {
        long now = nanoTime.getAsLong();
        byte[] report = new byte[REPORT_SIZE];
        ByteBuffer.wrap(report)
                .put(VERSION)
                .putInt(waiting.getAsInt() + running.get())
                .putInt((int) Math.min(TimeUnit.NANOSECONDS.toMicros(now - start), Integer.MAX_VALUE))
                .putInt(sidecars.countWith(sidecar, now));
        // The wrapped handler's map may be shared or unmodifiable.
        Map<String, ByteBuffer> own = result.getCustomPayload();
        Map<String, ByteBuffer> payload = own == null ? new HashMap<>(2) : new HashMap<>(own);
        payload.put(KEY, ByteBuffer.wrap(report));
        result.setCustomPayload(payload);
    }
}
