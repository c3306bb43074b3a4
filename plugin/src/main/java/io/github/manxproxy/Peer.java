package io.github.manxproxy;

import java.util.Iterator;
import java.util.LinkedHashMap;
import java.util.Map;

/** What a coordinator has seen of its reads from one other node. Times are in nanoseconds. */
final class Peer {
    /** When each unanswered read was sent, by message id, oldest first. */
    private final Map<Long, Long> outstanding = new LinkedHashMap<>();
    private double response;
    private long sampledAt;
    private long usedAt;
    /** When the peer last answered, or began to owe an answer if that was later. */
    private long quietSince;

    Peer(long now) {
        sampledAt = now;
        usedAt = now;
    }

    synchronized void sent(long id, long now, long timeout) {
        expire(now, timeout);
        if (outstanding.isEmpty()) {
            quietSince = now;
        }
        outstanding.put(id, now);
        usedAt = now;
    }

    synchronized void answered(long id, long now) {
        Long sentAt = outstanding.remove(id);
        if (sentAt != null) {
            quietSince = now;
            sample(now - sentAt, now);
        }
    }

    /** However fast an error came, it counts as a timeout: a replica that fails fast must not attract reads. */
    synchronized void failed(long id, long now, long timeout) {
        if (outstanding.remove(id) != null) {
            quietSince = now;
            sample(timeout, now);
        }
    }

    synchronized double score(long now, long timeout) {
        expire(now, timeout);
        long silence = outstanding.isEmpty() ? 0 : now - quietSince;
        return C3.scoreOf(response, now - usedAt, silence, outstanding.size());
    }

    private void sample(long took, long now) {
        response = C3.blend(response, now - sampledAt, took);
        sampledAt = now;
        usedAt = now;
    }

    private void expire(long now, long timeout) {
        Iterator<Long> sentAt = outstanding.values().iterator();
        while (sentAt.hasNext() && now - sentAt.next() > timeout) {
            sentAt.remove();
            sample(timeout, now);
        }
    }
}
