import static java.nio.charset.StandardCharsets.UTF_8;

import com.datastax.oss.driver.api.core.CqlSession;
import com.datastax.oss.driver.api.core.DriverException;
import com.datastax.oss.driver.api.core.config.DefaultDriverOption;
import com.datastax.oss.driver.api.core.config.DriverConfigLoader;
import com.datastax.oss.driver.api.core.cql.AsyncResultSet;
import com.datastax.oss.driver.api.core.cql.BatchStatement;
import com.datastax.oss.driver.api.core.cql.BatchType;
import com.datastax.oss.driver.api.core.cql.BoundStatement;
import com.datastax.oss.driver.api.core.cql.Row;
import com.datastax.oss.driver.api.core.cql.SimpleStatement;
import com.datastax.oss.driver.api.core.cql.Statement;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.net.InetSocketAddress;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.GeneralSecurityException;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import java.time.Duration;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;
import java.util.stream.Stream;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;

/** Runs the steps of the compatibility suite with the Java driver. suite_test.go describes them. */
final class Suite {
    private final CqlSession session;

    private Suite(CqlSession session) {
        this.session = session;
    }

    public static void main(String[] args) throws IOException, GeneralSecurityException {
        var config = DriverConfigLoader.programmaticBuilder()
                .withString(DefaultDriverOption.REQUEST_CONSISTENCY, "QUORUM")
                .withInt(DefaultDriverOption.REQUEST_PAGE_SIZE, 7)
                // The defaults of 2 s and 5 s are too tight for a machine that also runs the cluster.
                .withDuration(DefaultDriverOption.REQUEST_TIMEOUT, Duration.ofSeconds(30))
                .withDuration(DefaultDriverOption.CONNECTION_INIT_QUERY_TIMEOUT, Duration.ofSeconds(30))
                // By default it has 1,024 requests in flight for each node, and it sees one node.
                .withInt(DefaultDriverOption.CONNECTION_MAX_REQUESTS, 4096);
        if (!args[3].isEmpty()) {
            config.withString(DefaultDriverOption.PROTOCOL_VERSION, "V" + args[3])
                    .withString(DefaultDriverOption.PROTOCOL_COMPRESSION, args[4]);
        }
        var out = new PrintStream(System.out, true, UTF_8);
        try (CqlSession session = CqlSession.builder()
                .addContactPoint(new InetSocketAddress(args[0], Integer.parseInt(args[1])))
                .withLocalDatacenter("dc1")
                .withKeyspace("app")
                .withAuthCredentials("cassandra", "cassandra")
                .withSslContext(trusting(Path.of(args[2])))
                .withConfigLoader(config.build())
                .build()) {
            var suite = new Suite(session);
            new BufferedReader(new InputStreamReader(System.in, UTF_8)).lines().map(suite::answer).forEach(out::println);
        }
    }

    private static SSLContext trusting(Path authority) throws IOException, GeneralSecurityException {
        var store = KeyStore.getInstance(KeyStore.getDefaultType());
        store.load(null);
        try (var pem = Files.newInputStream(authority)) {
            store.setCertificateEntry("lab", CertificateFactory.getInstance("X.509").generateCertificate(pem));
        }
        var trust = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm());
        trust.init(store);
        var context = SSLContext.getInstance("TLS");
        context.init(null, trust.getTrustManagers(), null);
        return context;
    }

    private String answer(String line) {
        List<String> fields = List.of(line.split("\t"));
        try {
            return run(fields.get(0), fields.get(1), fields.subList(2, fields.size()));
        } catch (DriverException | CompletionException error) {
            return "error " + error;
        }
    }

    private String run(String kind, String cql, List<String> values) {
        if (kind.equals("burst")) {
            BoundStatement read = bind(cql, values);
            List<CompletableFuture<AsyncResultSet>> reads =
                    Stream.generate(() -> session.executeAsync(read).toCompletableFuture()).limit(2000).toList();
            return "rows=" + reads.stream().mapToInt(result -> result.join().remaining()).sum();
        }
        Statement<?> statement = switch (kind) {
            case "batch" -> BatchStatement.newInstance(BatchType.LOGGED)
                    .addAll(values.stream().map(value -> bind(cql, List.of(value))).toList());
            case "prepared" -> bind(cql, values);
            default -> SimpleStatement.newInstance(cql);
        };
        List<String> rows = session.execute(statement).map(Row::getFormattedContents).all();
        return "rows=" + rows.size() + " " + rows;
    }

    private BoundStatement bind(String cql, List<String> values) {
        BoundStatement bound = session.prepare(cql).bind();
        for (int i = 0; i < values.size(); i++) {
            String[] value = values.get(i).split(":", 2);
            bound = switch (value[0]) {
                case "null" -> bound.setToNull(i);
                case "int" -> bound.setInt(i, Integer.parseInt(value[1]));
                case "text" -> bound.setString(i, value[1]);
                case "big" -> bound.setString(i, "x".repeat(Integer.parseInt(value[1])));
                case "list" -> bound.setList(i, List.of(value[1].split(",")), String.class);
                default -> bound.unset(i);
            };
        }
        return bound;
    }
}
