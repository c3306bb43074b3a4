package io.github.manxproxy;

import java.util.Comparator;
import java.util.HashMap;
import java.util.Map;
import java.util.Set;
import java.util.function.BooleanSupplier;
import java.util.function.ToDoubleFunction;
import org.apache.cassandra.locator.IEndpointSnitch;
import org.apache.cassandra.locator.InetAddressAndPort;
import org.apache.cassandra.locator.Replica;
import org.apache.cassandra.locator.ReplicaCollection;

/**
 * Orders the replicas of a client's read: this node, the others of its data center by score, and then the
 * rest as Cassandra would. Every other question goes to the configured snitch.
 */
final class RankingSnitch implements IEndpointSnitch {
    private final IEndpointSnitch configured;
    private final ToDoubleFunction<InetAddressAndPort> scores;
    /** Streaming, repair and counters ask for an order too, and must get Cassandra's. */
    private final BooleanSupplier isServingRead;
    private final FaultLog faults = new FaultLog("Ordering replicas as Cassandra would");

    RankingSnitch(IEndpointSnitch configured, ToDoubleFunction<InetAddressAndPort> scores, BooleanSupplier isServingRead) {
        this.configured = configured;
        this.scores = scores;
        this.isServingRead = isServingRead;
    }

    @Override
    public <C extends ReplicaCollection<? extends C>> C sortedByProximity(InetAddressAndPort self, C replicas) {
        C own = configured.sortedByProximity(self, replicas);
        try {
            return own.size() > 1 && isServingRead.getAsBoolean() ? ranked(self, own) : own;
        } catch (RuntimeException | LinkageError fault) {
            faults.note(fault);
            return own;
        }
    }

    private <C extends ReplicaCollection<? extends C>> C ranked(InetAddressAndPort self, C replicas) {
        // Scores move, and a sort needs them to hold still. It is stable, so ties keep Cassandra's order.
        Map<InetAddressAndPort, Double> ranks = new HashMap<>();
        for (Replica replica : replicas) {
            ranks.put(replica.endpoint(), rank(self, replica.endpoint()));
        }
        return replicas.sorted(Comparator.comparing(replica -> ranks.get(replica.endpoint())));
    }

    private double rank(InetAddressAndPort self, InetAddressAndPort node) {
        if (node.equals(self)) {
            return Double.NEGATIVE_INFINITY;
        }
        boolean isLocal = configured.getDatacenter(node).equals(configured.getDatacenter(self));
        return isLocal ? scores.applyAsDouble(node) : Double.POSITIVE_INFINITY;
    }

    @Override
    public String getRack(InetAddressAndPort node) {
        return configured.getRack(node);
    }

    @Override
    public String getLocalRack() {
        return configured.getLocalRack();
    }

    @Override
    public String getDatacenter(InetAddressAndPort node) {
        return configured.getDatacenter(node);
    }

    @Override
    public String getLocalDatacenter() {
        return configured.getLocalDatacenter();
    }

    @Override
    public int compareEndpoints(InetAddressAndPort target, Replica first, Replica second) {
        return configured.compareEndpoints(target, first, second);
    }

    @Override
    public void gossiperStarting() {
        configured.gossiperStarting();
    }

    @Override
    public boolean isWorthMergingForRangeQuery(
            ReplicaCollection<?> merged, ReplicaCollection<?> left, ReplicaCollection<?> right) {
        return configured.isWorthMergingForRangeQuery(merged, left, right);
    }

    @Override
    public boolean validate(Set<String> dataCenters, Set<String> racks) {
        return configured.validate(dataCenters, racks);
    }
}
