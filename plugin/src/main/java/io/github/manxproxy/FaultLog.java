package io.github.manxproxy;

import java.util.concurrent.atomic.AtomicBoolean;
import org.slf4j.LoggerFactory;

/** Logs the first of a kind of fault, since the rest may come with every request. */
final class FaultLog {
    private final String consequence;
    private final AtomicBoolean isLogged = new AtomicBoolean();

    FaultLog(String consequence) {
        this.consequence = consequence;
    }

    void note(Throwable fault) {
        if (!isLogged.getAndSet(true)) {
            LoggerFactory.getLogger(FeedbackQueryHandler.class).warn(consequence, fault);
        }
    }
}
