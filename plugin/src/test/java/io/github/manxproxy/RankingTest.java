package io.github.manxproxy;

import static java.util.Arrays.asList;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.net.InetAddress;
import java.net.UnknownHostException;
import java.nio.file.Files;
import java.nio.file.Paths;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.function.ToDoubleFunction;
import org.apache.cassandra.config.DatabaseDescriptor;
import org.apache.cassandra.dht.Murmur3Partitioner.LongToken;
import org.apache.cassandra.dht.Range;
import org.apache.cassandra.dht.Token;
import org.apache.cassandra.locator.EndpointsForRange;
import org.apache.cassandra.locator.InetAddressAndPort;
import org.apache.cassandra.locator.Replica;
import org.apache.cassandra.locator.SimpleSnitch;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.Test;

class RankingTest {
    private static final long MS = 1_000_000;
    private static final long TIMEOUT = 5000 * MS;

    @BeforeAll
    static void initialize() {
        DatabaseDescriptor.clientInitialization();
    }

    @Test
    void scoresAreTheSidecars() throws IOException {
        int checked = 0;
        for (String line : Files.readAllLines(Paths.get("../selector/testdata/scores.txt"))) {
            if (line.startsWith("#")) {
                continue;
            }
            double[] v = Arrays.stream(line.split(" ")).skip(1).mapToDouble(Double::parseDouble).toArray();
            double got = line.startsWith("formula")
                    ? C3.score(v[0], v[1], v[2], v[3], v[4])
                    : C3.scoreOf(v[0] * 1000, (long) v[1] * 1000, (long) v[2] * 1000, (int) v[3]) / 1000;
            assertEquals(1, got / v[v.length - 1], 1e-3, line);
            checked++;
        }
        assertTrue(checked > 10);
    }

    private static Peer answeringIn(long response) {
        Peer peer = new Peer(0);
        peer.sent(1, 0, TIMEOUT);
        peer.answered(1, response);
        return peer;
    }

    @Test
    void silentOrFailingPeerLosesToASlowOne() {
        Peer slow = answeringIn(10 * MS);
        Peer silent = answeringIn(MS);
        silent.sent(2, 10 * MS, TIMEOUT);
        Peer failing = answeringIn(MS);
        failing.sent(2, 10 * MS, TIMEOUT);
        failing.failed(2, 10 * MS, TIMEOUT);
        assertTrue(silent.score(15 * MS, TIMEOUT) > slow.score(15 * MS, TIMEOUT));
        assertTrue(failing.score(15 * MS, TIMEOUT) > slow.score(15 * MS, TIMEOUT));
    }

    @Test
    void lostReadIsForgottenSoThatItsPeerIsTriedAgain() {
        Peer peer = answeringIn(MS);
        peer.sent(2, MS, TIMEOUT);
        assertTrue(peer.score(2 * TIMEOUT, TIMEOUT) > 1000 * MS);
        assertTrue(peer.score(3 * TIMEOUT, TIMEOUT) < MS);
    }

    @Test
    void patienceIgnoresPausesAndFollowsSlowWork() {
        Patience patience = new Patience();
        for (int i = 0; i < 10_000; i++) {
            patience.add(i % 20 == 0 ? 200 * MS : MS);
        }
        assertEquals(3000, patience.micros(), 500);
        for (int i = 0; i < 200; i++) {
            patience.add(50 * MS);
        }
        assertTrue(patience.micros() > 100_000);
    }

    /** Nodes from 10 up are in another data center. The configured order is the one given. */
    private static List<Integer> order(ToDoubleFunction<InetAddressAndPort> scores, boolean isRead, int... nodes)
            throws UnknownHostException {
        SimpleSnitch configured = new SimpleSnitch() {
            @Override
            public String getDatacenter(InetAddressAndPort node) {
                return number(node) < 10 ? "near" : "far";
            }
        };
        Range<Token> range = new Range<>(new LongToken(0), new LongToken(1));
        List<Replica> replicas = new ArrayList<>();
        for (int node : nodes) {
            replicas.add(Replica.fullReplica(address(node), range));
        }
        List<Integer> order = new ArrayList<>();
        RankingSnitch snitch = new RankingSnitch(configured, scores, () -> isRead);
        for (Replica replica : snitch.sortedByProximity(address(1), EndpointsForRange.copyOf(replicas))) {
            order.add(number(replica.endpoint()));
        }
        return order;
    }

    private static InetAddressAndPort address(int node) throws UnknownHostException {
        return InetAddressAndPort.getByAddress(InetAddress.getByAddress(new byte[] {127, 0, 0, (byte) node}));
    }

    private static int number(InetAddressAndPort node) {
        return node.addressBytes[3];
    }

    @Test
    void ownReplicaComesFirstAndOtherDataCentersLast() throws UnknownHostException {
        assertEquals(asList(1, 3, 2, 11, 12), order(node -> -number(node), true, 11, 2, 12, 3, 1));
    }

    @Test
    void onlyReadsAreRanked() throws UnknownHostException {
        assertEquals(asList(2, 3, 1), order(node -> -number(node), false, 2, 3, 1));
    }

    @Test
    void faultLeavesCassandrasOrder() throws UnknownHostException {
        ToDoubleFunction<InetAddressAndPort> broken = node -> {
            throw new NoSuchMethodError();
        };
        assertEquals(asList(2, 3, 1), order(broken, true, 2, 3, 1));
    }
}
