package io.github.manxproxy;

import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.function.Supplier;
import org.apache.cassandra.config.DatabaseDescriptor;
import org.apache.cassandra.cql3.CQLStatement;
import org.apache.cassandra.cql3.statements.SelectStatement;
import org.apache.cassandra.db.ColumnFamilyStore;
import org.apache.cassandra.locator.IEndpointSnitch;
import org.apache.cassandra.net.MessagingService;
import org.apache.cassandra.schema.TableId;
import org.apache.cassandra.schema.TableMetadata;
import org.apache.cassandra.service.reads.SpeculativeRetryPolicy;
import org.apache.cassandra.transport.messages.ResultMessage;
import org.slf4j.LoggerFactory;

/** Has the node rank the replicas of each client's read by C3, and not wait long for one that is frozen. */
final class Coordinator {
    private final ThreadLocal<Boolean> isServingRead = ThreadLocal.withInitial(() -> false);
    private final Map<TableId, Patience> patience = new ConcurrentHashMap<>();
    private final FaultLog faults = new FaultLog("Coordinating reads as Cassandra would");
    private volatile boolean hasTriedInstall;
    private volatile IEndpointSnitch snitch;

    /** Reports whether replicas are being ranked. An operator can replace the snitch at any time. */
    boolean isRanking() {
        return snitch != null && snitch == DatabaseDescriptor.getEndpointSnitch();
    }

    /** Runs a statement by calling {@code run} once. */
    ResultMessage serve(CQLStatement statement, Supplier<ResultMessage> run) {
        Patience table = null;
        try {
            table = statement instanceof SelectStatement ? prepareRead(((SelectStatement) statement).table) : null;
        } catch (RuntimeException | LinkageError fault) {
            faults.note(fault);
        }
        if (table == null) {
            return run.get();
        }
        long start = System.nanoTime();
        isServingRead.set(true);
        try {
            ResultMessage result = run.get();
            table.add(System.nanoTime() - start);
            return result;
        } finally {
            isServingRead.set(false);
        }
    }

    /** Returns null for a table that has no replicas. */
    private Patience prepareRead(TableMetadata table) {
        if (!hasTriedInstall) {
            install();
        }
        ColumnFamilyStore store = table.isVirtual() ? null : ColumnFamilyStore.getIfExists(table.id);
        if (store == null) {
            return null;
        }
        Patience own = patience.get(table.id);
        if (own == null) {
            patience.keySet().removeIf(id -> ColumnFamilyStore.getIfExists(id) == null); // dropped tables
            own = patience.computeIfAbsent(table.id, id -> new Patience());
        }
        // Cassandra sets the threshold anew every few seconds, so each read lowers it again.
        boolean maySpeculate = store.metadata().params.speculativeRetry.kind() != SpeculativeRetryPolicy.Kind.NEVER;
        long cap = own.micros();
        if (maySpeculate && store.sampleReadLatencyMicros > cap) {
            store.sampleReadLatencyMicros = cap;
        }
        return own;
    }

    /** Waits for the first read, by which time the node has joined the ring with its configured snitch. */
    private synchronized void install() {
        if (hasTriedInstall) {
            return;
        }
        hasTriedInstall = true;
        Peers peers = new Peers();
        peers.watch(MessagingService.instance());
        snitch = new RankingSnitch(DatabaseDescriptor.getEndpointSnitch(), peers, isServingRead::get);
        DatabaseDescriptor.setEndpointSnitch(snitch);
        LoggerFactory.getLogger(FeedbackQueryHandler.class).info("manx ranks the replicas of every client's reads");
    }
}
