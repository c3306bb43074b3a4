package cassandra

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"
)

func shuffled[T any](list []T) []T {
	list = slices.Clone(list)
	rand.Shuffle(len(list), func(i, j int) { list[i], list[j] = list[j], list[i] })
	return list
}

// stagger is how long a node gets before the next is tried beside it.
const stagger = 250 * time.Millisecond

// firstToAnswer tries targets in order, overlapping the slow ones, so that a dead node delays
// nobody. A node's refusal is an answer too. Results that come too late go to discard.
func firstToAnswer[Target, Result any](ctx context.Context, targets []Target,
	try func(context.Context, Target) (Result, error), discard func(Result),
) (Result, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type outcome struct {
		result Result
		err    error
	}
	outcomes := make(chan outcome)
	run := func(target Target) {
		result, err := try(ctx, target)
		select {
		case outcomes <- outcome{result, err}:
		case <-ctx.Done():
			if err == nil {
				discard(result)
			}
		}
	}
	var last outcome
	for started, ended := 0, 0; ended < len(targets); {
		if started < len(targets) {
			go run(targets[started])
			started++
		}
		select {
		case last = <-outcomes:
			if ended++; last.err == nil || isRefusal(last.err) {
				return last.result, last.err
			}
		case <-time.After(stagger):
		case <-ctx.Done():
			return last.result, ctx.Err()
		}
	}
	return last.result, last.err
}

// backoff spaces out retries, with jitter so that a fleet does not return all at once.
type backoff struct{ last time.Duration }

func (b *backoff) next() time.Duration {
	b.last = min(max(2*b.last, 100*time.Millisecond), 2*time.Second)
	return b.last/2 + rand.N(b.last/2)
}
