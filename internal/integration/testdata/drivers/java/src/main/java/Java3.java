import com.datastax.driver.core.BatchStatement;
import com.datastax.driver.core.BoundStatement;
import com.datastax.driver.core.Cluster;
import com.datastax.driver.core.ConsistencyLevel;
import com.datastax.driver.core.HostDistance;
import com.datastax.driver.core.PoolingOptions;
import com.datastax.driver.core.PreparedStatement;
import com.datastax.driver.core.ProtocolOptions.Compression;
import com.datastax.driver.core.ProtocolVersion;
import com.datastax.driver.core.QueryOptions;
import com.datastax.driver.core.RemoteEndpointAwareJdkSSLOptions;
import com.datastax.driver.core.ResultSet;
import com.datastax.driver.core.Row;
import com.datastax.driver.core.Session;
import com.datastax.driver.core.SimpleStatement;
import com.datastax.driver.core.SocketOptions;
import com.datastax.driver.core.Statement;
import com.google.common.util.concurrent.Futures;
import java.util.HashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.concurrent.Future;

/** The suite's calls in version 3 of the Java driver. */
final class Java3 extends Suite<Statement> {
    private final Session session;

    /** Unlike version 4, this driver would send every PREPARE again. */
    private final Map<String, PreparedStatement> prepared = new HashMap<>();

    Java3(Target target) {
        int patience = (int) PATIENCE.toMillis();
        var cluster = Cluster.builder()
                .addContactPoints(target.address().getAddress())
                .withPort(target.address().getPort())
                .withCredentials("cassandra", "cassandra")
                .withSSL(RemoteEndpointAwareJdkSSLOptions.builder().withSSLContext(target.tls()).build())
                .withQueryOptions(
                        new QueryOptions().setConsistencyLevel(ConsistencyLevel.QUORUM).setFetchSize(PAGE_SIZE))
                .withSocketOptions(new SocketOptions().setConnectTimeoutMillis(patience).setReadTimeoutMillis(patience))
                .withPoolingOptions(new PoolingOptions().setMaxRequestsPerConnection(HostDistance.LOCAL, MAX_REQUESTS))
                .withoutJMXReporting(); // the release of Metrics that version 4 brings has none
        if (!target.version().isEmpty()) {
            cluster.withProtocolVersion(ProtocolVersion.valueOf("V" + target.version()));
            cluster.withCompression(Compression.valueOf(target.compression().toUpperCase(Locale.ROOT)));
        }
        session = cluster.build().connect("app");
    }

    @Override
    Statement unprepared(String cql) {
        return new SimpleStatement(cql);
    }

    @Override
    Statement bind(String cql, List<Object> values) {
        Object[] withNulls = values.stream().map(value -> value == UNSET ? null : value).toArray();
        BoundStatement bound = prepared.computeIfAbsent(cql, session::prepare).bind(withNulls);
        int unset = values.indexOf(UNSET);
        if (unset >= 0) {
            bound.unset(unset);
        }
        return bound;
    }

    @Override
    Statement batch(List<Statement> statements) {
        return new BatchStatement(BatchStatement.Type.LOGGED).addAll(statements);
    }

    @Override
    List<String> execute(Statement statement) {
        return session.execute(statement).all().stream().map(Row::toString).toList();
    }

    @Override
    Future<Integer> count(Statement statement) {
        return Futures.lazyTransform(session.executeAsync(statement), ResultSet::getAvailableWithoutFetching);
    }
}
