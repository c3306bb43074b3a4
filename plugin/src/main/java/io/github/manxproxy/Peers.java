package io.github.manxproxy;

import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.TimeUnit;
import java.util.function.ToDoubleFunction;
import org.apache.cassandra.config.DatabaseDescriptor;
import org.apache.cassandra.locator.InetAddressAndPort;
import org.apache.cassandra.net.Message;
import org.apache.cassandra.net.MessagingService;
import org.apache.cassandra.net.Verb;

/** Scores the other nodes by watching the reads of single partitions that pass between them and this one. */
final class Peers implements ToDoubleFunction<InetAddressAndPort> {
    private final Map<InetAddressAndPort, Peer> byAddress = new ConcurrentHashMap<>();
    private final FaultLog faults = new FaultLog("Ranking replicas without some of their response times");

    /** The filters let every message pass, whatever happens. */
    void watch(MessagingService messaging) {
        messaging.inboundSink.add(message -> {
            try {
                received(message);
            } catch (RuntimeException | LinkageError fault) {
                faults.note(fault);
            }
            return true;
        });
        messaging.outboundSink.add((message, to) -> {
            try {
                sending(message, to);
            } catch (RuntimeException | LinkageError fault) {
                faults.note(fault);
            }
            return true;
        });
    }

    private void sending(Message<?> message, InetAddressAndPort to) {
        if (message.verb() == Verb.READ_REQ) {
            peer(to).sent(message.id(), System.nanoTime(), timeout());
        }
    }

    private void received(Message<?> message) {
        if (message.verb() == Verb.READ_RSP) {
            peer(message.from()).answered(message.id(), System.nanoTime());
        } else if (message.verb() == Verb.FAILURE_RSP) {
            peer(message.from()).failed(message.id(), System.nanoTime(), timeout());
        }
    }

    @Override
    public double applyAsDouble(InetAddressAndPort address) {
        return peer(address).score(System.nanoTime(), timeout());
    }

    private Peer peer(InetAddressAndPort address) {
        Peer known = byAddress.get(address); // on Java 8, computeIfAbsent locks even if there is one
        return known != null ? known : byAddress.computeIfAbsent(address, key -> new Peer(System.nanoTime()));
    }

    private static long timeout() {
        return DatabaseDescriptor.getReadRpcTimeout(TimeUnit.NANOSECONDS);
    }
}
