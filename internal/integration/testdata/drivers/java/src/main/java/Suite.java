import static java.nio.charset.StandardCharsets.UTF_8;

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
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Future;
import java.util.stream.Stream;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;

/**
 * Runs the steps of the compatibility suite with either Java driver. suite_test.go describes them.
 *
 * @param <S> the driver's type for a statement
 */
abstract class Suite<S> {
    /** The drivers' own time limits are too tight for a machine that also runs the cluster. */
    static final Duration PATIENCE = Duration.ofSeconds(30);

    /** By default both drivers have 1,024 requests in flight for each node, and they see one node. */
    static final int MAX_REQUESTS = 4096;

    static final int PAGE_SIZE = 7;

    /** Stands for a marker that gets no value. */
    static final Object UNSET = new Object();

    /** Where to connect. The version and the compression are empty for the driver's defaults. */
    record Target(InetSocketAddress address, SSLContext tls, String version, String compression) {}

    abstract S unprepared(String cql);

    abstract S bind(String cql, List<Object> values);

    abstract S batch(List<S> statements);

    /** Returns the rows of all pages, as text. */
    abstract List<String> execute(S statement);

    /** Starts a read of one page, and counts its rows. */
    abstract Future<Integer> count(S statement);

    public static void main(String[] args) throws IOException, GeneralSecurityException {
        var address = new InetSocketAddress(args[1], Integer.parseInt(args[2]));
        var target = new Target(address, trusting(Path.of(args[3])), args[4], args[5]);
        int status = 0;
        try {
            Suite<?> suite = args[0].equals("3") ? new Java3(target) : new Java4(target);
            var in = new BufferedReader(new InputStreamReader(System.in, UTF_8));
            var out = new PrintStream(System.out, true, UTF_8);
            in.lines().map(suite::answer).forEach(out::println);
        } catch (RuntimeException error) {
            error.printStackTrace();
            status = 1;
        }
        System.exit(status); // closing a driver would wait 2 s for Netty to fall quiet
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

    private static Object parseValue(String spelled) {
        String[] value = spelled.split(":", 2);
        return switch (value[0]) {
            case "null" -> null;
            case "unset" -> UNSET;
            case "int" -> Integer.valueOf(value[1]);
            case "big" -> "x".repeat(Integer.parseInt(value[1]));
            case "list" -> List.of(value[1].split(","));
            default -> value[1];
        };
    }

    private String answer(String line) {
        String[] fields = line.split("\t");
        List<Object> values = Stream.of(fields).skip(2).map(Suite::parseValue).toList();
        try {
            return run(fields[0], fields[1], values);
        } catch (RuntimeException | ExecutionException | InterruptedException error) {
            return "error " + error.toString().replace('\n', ' ');
        }
    }

    private String run(String kind, String cql, List<Object> values) throws ExecutionException, InterruptedException {
        if (kind.equals("burst")) {
            return "rows=" + burst(bind(cql, List.of()), (Integer) values.get(0));
        }
        S statement = switch (kind) {
            case "batch" -> batch(values.stream().map(value -> bind(cql, List.of(value))).toList());
            case "prepared" -> bind(cql, values);
            default -> unprepared(cql);
        };
        List<String> rows = execute(statement);
        return "rows=" + rows.size() + " " + rows;
    }

    private int burst(S statement, int times) throws ExecutionException, InterruptedException {
        List<Future<Integer>> reads = Stream.generate(() -> count(statement)).limit(times).toList();
        int rows = 0;
        for (Future<Integer> read : reads) {
            rows += read.get();
        }
        return rows;
    }
}
