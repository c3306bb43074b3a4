import com.datastax.oss.driver.api.core.CqlSession;
import com.datastax.oss.driver.api.core.config.DefaultDriverOption;
import com.datastax.oss.driver.api.core.config.DriverConfigLoader;
import com.datastax.oss.driver.api.core.cql.AsyncResultSet;
import com.datastax.oss.driver.api.core.cql.BatchStatement;
import com.datastax.oss.driver.api.core.cql.BatchType;
import com.datastax.oss.driver.api.core.cql.BatchableStatement;
import com.datastax.oss.driver.api.core.cql.BoundStatement;
import com.datastax.oss.driver.api.core.cql.Row;
import com.datastax.oss.driver.api.core.cql.SimpleStatement;
import com.datastax.oss.driver.api.core.cql.Statement;
import java.util.List;
import java.util.concurrent.Future;

/** The suite's calls in version 4 of the Java driver. */
final class Java4 extends Suite<Statement<?>> {
    private final CqlSession session;

    Java4(Target target) {
        var config = DriverConfigLoader.programmaticBuilder()
                .withString(DefaultDriverOption.REQUEST_CONSISTENCY, "QUORUM")
                .withInt(DefaultDriverOption.REQUEST_PAGE_SIZE, PAGE_SIZE)
                .withDuration(DefaultDriverOption.REQUEST_TIMEOUT, PATIENCE)
                .withDuration(DefaultDriverOption.CONNECTION_CONNECT_TIMEOUT, PATIENCE)
                .withDuration(DefaultDriverOption.CONNECTION_INIT_QUERY_TIMEOUT, PATIENCE)
                .withInt(DefaultDriverOption.CONNECTION_MAX_REQUESTS, MAX_REQUESTS);
        if (!target.version().isEmpty()) {
            config.withString(DefaultDriverOption.PROTOCOL_VERSION, "V" + target.version());
            config.withString(DefaultDriverOption.PROTOCOL_COMPRESSION, target.compression());
        }
        session = CqlSession.builder()
                .addContactPoint(target.address())
                .withLocalDatacenter("dc1")
                .withKeyspace("app")
                .withAuthCredentials("cassandra", "cassandra")
                .withSslContext(target.tls())
                .withConfigLoader(config.build())
                .build();
    }

    @Override
    Statement<?> unprepared(String cql) {
        return SimpleStatement.newInstance(cql);
    }

    @Override
    Statement<?> bind(String cql, List<Object> values) {
        Object[] withNulls = values.stream().map(value -> value == UNSET ? null : value).toArray();
        BoundStatement bound = session.prepare(cql).bind(withNulls);
        int unset = values.indexOf(UNSET);
        return unset < 0 ? bound : bound.unset(unset);
    }

    @Override
    Statement<?> batch(List<Statement<?>> statements) {
        BatchStatement batch = BatchStatement.newInstance(BatchType.LOGGED);
        for (Statement<?> statement : statements) {
            batch = batch.add((BatchableStatement<?>) statement);
        }
        return batch;
    }

    @Override
    List<String> execute(Statement<?> statement) {
        return session.execute(statement).map(Row::getFormattedContents).all();
    }

    @Override
    Future<Integer> count(Statement<?> statement) {
        return session.executeAsync(statement).thenApply(AsyncResultSet::remaining).toCompletableFuture();
    }
}
