package io.github.manxproxy;

import java.nio.ByteBuffer;
import java.util.Map;
import java.util.function.Function;
import org.apache.cassandra.cql3.BatchQueryOptions;
import org.apache.cassandra.cql3.CQLStatement;
import org.apache.cassandra.cql3.QueryHandler;
import org.apache.cassandra.cql3.QueryOptions;
import org.apache.cassandra.cql3.QueryProcessor;
import org.apache.cassandra.cql3.statements.BatchStatement;
import org.apache.cassandra.service.ClientState;
import org.apache.cassandra.service.QueryState;
import org.apache.cassandra.transport.Dispatcher.RequestTime;
import org.apache.cassandra.transport.messages.ResultMessage;
import org.apache.cassandra.utils.FBUtilities;
import org.apache.cassandra.utils.MD5Digest;

/** Hands everything to another handler, with one place to act round each statement that runs. */
abstract class ForwardingQueryHandler implements QueryHandler {
    private final QueryHandler next;

    ForwardingQueryHandler(QueryHandler next) {
        this.next = next;
    }

    /**
     * Returns the handler that a system property names, or else Cassandra's own. A name that cannot
     * be loaded stops the node, as it would without manx: that handler may be there to enforce something.
     */
    static QueryHandler namedBy(String property) {
        String name = System.getProperty(property);
        if (name == null) {
            return QueryProcessor.instance;
        }
        Object handler = FBUtilities.construct(name, "QueryHandler");
        return (QueryHandler) handler;
    }

    /**
     * Runs a statement by calling {@code run} once, with the payload that the next handler is to see.
     * The options are null for a batch.
     */
    abstract ResultMessage around(
            CQLStatement statement, QueryState state, QueryOptions options,
            Map<String, ByteBuffer> payload, Function<Map<String, ByteBuffer>, ResultMessage> run);

    @Override
    public ResultMessage process(
            CQLStatement statement, QueryState state, QueryOptions options,
            Map<String, ByteBuffer> payload, RequestTime time) {
        return around(statement, state, options, payload,
                passed -> next.process(statement, state, options, passed, time));
    }

    @Override
    public ResultMessage processPrepared(
            CQLStatement statement, QueryState state, QueryOptions options,
            Map<String, ByteBuffer> payload, RequestTime time) {
        return around(statement, state, options, payload,
                passed -> next.processPrepared(statement, state, options, passed, time));
    }

    @Override
    public ResultMessage processBatch(
            BatchStatement statement, QueryState state, BatchQueryOptions options,
            Map<String, ByteBuffer> payload, RequestTime time) {
        return around(statement, state, null, payload,
                passed -> next.processBatch(statement, state, options, passed, time));
    }

    @Override
    public CQLStatement parse(String query, QueryState state, QueryOptions options) {
        return next.parse(query, state, options);
    }

    @Override
    public ResultMessage.Prepared prepare(String query, ClientState state, Map<String, ByteBuffer> payload) {
        return next.prepare(query, state, payload);
    }

    @Override
    public QueryHandler.Prepared getPrepared(MD5Digest id) {
        return next.getPrepared(id);
    }
}
