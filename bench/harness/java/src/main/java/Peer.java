import static java.nio.charset.StandardCharsets.UTF_8;

import com.datastax.oss.driver.api.core.CqlSession;
import com.datastax.oss.driver.api.core.DefaultConsistencyLevel;
import com.datastax.oss.driver.api.core.config.DefaultDriverOption;
import com.datastax.oss.driver.api.core.config.DriverConfigLoader;
import com.datastax.oss.driver.api.core.cql.AsyncResultSet;
import com.datastax.oss.driver.api.core.cql.BoundStatement;
import com.datastax.oss.driver.api.core.cql.PreparedStatement;
import com.datastax.oss.driver.api.core.cql.Row;
import com.datastax.oss.protocol.internal.util.Bytes;
import java.io.BufferedInputStream;
import java.io.DataInputStream;
import java.io.FileDescriptor;
import java.io.FileOutputStream;
import java.io.IOException;
import java.io.OutputStream;
import java.io.UncheckedIOException;
import java.net.InetSocketAddress;
import java.net.URI;
import java.nio.ByteBuffer;
import java.time.Duration;

/**
 * The Java driver at its best against pauses: every request is idempotent, and is repeated on up to two
 * more nodes by a timer that ticks each millisecond.
 *
 * <p>A request on the input is an id, a consistency level, a key, and a value or null to read. A reply is
 * the id, the number of repeats, whether it failed, and the value or the error. Numbers take four bytes, and
 * bytes come after their length, which is -1 for null.
 */
final class Peer {
    private static final OutputStream OUT = new FileOutputStream(FileDescriptor.out);

    private Peer() {}

    /** Takes a node's address, its data center, the table, and the delay in nanoseconds. */
    public static void main(String[] args) throws IOException {
        Duration delay = Duration.ofNanos(Long.parseLong(args[3]));
        try (CqlSession session = connect(URI.create("cql://" + args[0]), args[1], delay)) {
            PreparedStatement read = session.prepare("SELECT value FROM " + args[2] + " WHERE key = ?");
            PreparedStatement write = session.prepare("INSERT INTO " + args[2] + " (key, value) VALUES (?, ?)");
            OUT.write(0);
            var in = new DataInputStream(new BufferedInputStream(System.in));
            while (true) {
                int id = in.readInt();
                DefaultConsistencyLevel level = DefaultConsistencyLevel.fromCode(in.readInt());
                ByteBuffer key = readBytes(in);
                ByteBuffer value = readBytes(in);
                BoundStatement statement = value == null ? read.bind(key) : write.bind(key, value);
                session.executeAsync(statement.setConsistencyLevel(level))
                        .whenComplete((result, error) -> reply(id, result, error));
            }
        }
    }

    private static CqlSession connect(URI node, String dataCenter, Duration delay) {
        var config = DriverConfigLoader.programmaticBuilder()
                .withString(DefaultDriverOption.SPECULATIVE_EXECUTION_POLICY_CLASS, "ConstantSpeculativeExecutionPolicy")
                .withInt(DefaultDriverOption.SPECULATIVE_EXECUTION_MAX, 3)
                .withDuration(DefaultDriverOption.SPECULATIVE_EXECUTION_DELAY, delay)
                .withDuration(DefaultDriverOption.NETTY_TIMER_TICK_DURATION, Duration.ofMillis(1))
                .withBoolean(DefaultDriverOption.REQUEST_DEFAULT_IDEMPOTENCE, true)
                .withDuration(DefaultDriverOption.REQUEST_TIMEOUT, Duration.ofSeconds(11)); // as gocql's
        var builder = CqlSession.builder()
                .addContactPoint(new InetSocketAddress(node.getHost(), node.getPort()))
                .withLocalDatacenter(dataCenter)
                .withConfigLoader(config.build());
        String username = System.getenv("PEER_USERNAME");
        if (username != null) {
            builder.withAuthCredentials(username, System.getenv("PEER_PASSWORD"));
        }
        return builder.build();
    }

    private static ByteBuffer readBytes(DataInputStream in) throws IOException {
        int size = in.readInt();
        return size < 0 ? null : ByteBuffer.wrap(in.readNBytes(size));
    }

    private static void reply(int id, AsyncResultSet result, Throwable error) {
        if (error != null) {
            send(id, 0, true, error.toString().getBytes(UTF_8));
            return;
        }
        Row row = result.one();
        byte[] value = row == null ? new byte[0] : Bytes.getArray(row.getByteBuffer(0));
        send(id, result.getExecutionInfo().getSpeculativeExecutionCount(), false, value);
    }

    private static synchronized void send(int id, int repeats, boolean isError, byte[] body) {
        ByteBuffer message = ByteBuffer.allocate(16 + body.length);
        message.putInt(id).putInt(repeats).putInt(isError ? 1 : 0).putInt(body.length).put(body);
        try {
            OUT.write(message.array());
        } catch (IOException closed) {
            throw new UncheckedIOException(closed);
        }
    }
}
