package cql_test

import (
	"testing"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

func stamped(text string) frame.Frame {
	return frame.New(frame.V4, frame.OpQuery).LongText(text).ParamsAt(1, frame.Quorum, key).Frame()
}

func (r *rig) stampedBatch(texts ...string) frame.Frame {
	const withTimestamp = 0x20
	b := frame.New(frame.V4, frame.OpBatch).Byte(0).Short(len(texts))
	for _, text := range texts {
		b = b.Byte(1).ShortBytes(r.PrepareID(text)).Short(1).Value(key)
	}
	return b.Short(int(frame.Quorum)).Byte(withTimestamp).Int(0).Int(1).Frame()
}

func TestOnlyAHarmlessWriteIsHedgedAndOnlyIfAskedFor(t *testing.T) {
	const ttlText = insertText + " USING TTL 5"
	plain := func(*rig) frame.Frame { return stamped(insertText) }
	unstamped := func(r *rig) frame.Frame { return r.write(frame.Quorum, key) }
	batch := func(texts ...string) func(*rig) frame.Frame {
		return func(r *rig) frame.Frame { return r.stampedBatch(texts...) }
	}
	deleteFrom := func(table string) func(*rig) frame.Frame {
		return func(*rig) frame.Frame { return stamped("DELETE FROM standin." + table + " WHERE k = ?") }
	}
	afterSchemaChange := func(r *rig) frame.Frame {
		r.nodes[1].SchemaVersion.Inc() // which the node that reports the schema lacks
		for range r.nodes {
			r.Must(r.Query("SELECT * FROM system.local"))
		}
		r.nodes[2].SchemaVersion.Inc()
		return stamped(insertText)
	}
	for name, c := range map[string]struct {
		flag     string
		request  func(*rig) frame.Frame
		isHedged bool
	}{
		"a plain write":     {"--hedge-writes", plain, true},
		"a batch":           {"--hedge-writes", batch(insertText, insertText), true},
		"without the flag":  {"--hedging", plain, false},
		"no timestamp":      {"--hedge-writes", unstamped, false},
		"a TTL in a batch":  {"--hedge-writes", batch(insertText, ttlText), false},
		"a trigger":         {"--hedge-writes", deleteFrom("triggered"), false},
		"CDC":               {"--hedge-writes", deleteFrom("captured"), false},
		"a view":            {"--hedge-writes", deleteFrom("viewed"), false},
		"an unknown table":  {"--hedge-writes", deleteFrom("new"), false},
		"a schema in doubt": {"--hedge-writes", afterSchemaChange, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, 3, "--request-timeout=2s", "--policy=round-robin", c.flag)
			r.reach(r.nodes...)
			request := c.request(r)
			arrivals := r.during(func() {
				r.sendUnanswered(request) // it lives on and never answers, so only a hedge can succeed
				reply := r.Receive()
				if !c.isHedged {
					cqltest.WantError(t, reply, frame.WriteTimeout)
				}
			})
			if (len(arrivals) > 1) != c.isHedged {
				t.Errorf("the write was sent %d times", len(arrivals))
			}
		})
	}
}
