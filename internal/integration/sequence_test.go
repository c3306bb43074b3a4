package integration

import (
	"encoding/binary"
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

var (
	sequenceSeed  = flag.Uint64("sequence.seed", 1, "seed of the sequence that runs directly and through a sidecar")
	sequenceMoves = flag.Int("sequence.moves", 250, "length of that sequence, for each protocol version")
)

// The direct run ends before the other begins: its waits for agreement would cover for the sidecar.
func TestSequenceGivesTheDirectRepliesAndData(t *testing.T) {
	t.Logf("-sequence.seed=%d -sequence.moves=%d", *sequenceSeed, *sequenceMoves)
	for _, version := range []frame.Version{frame.V4, frame.V5} {
		t.Run(fmt.Sprintf("v%d", version), func(t *testing.T) {
			nodes := dialEveryNode(t)
			moves := planSequence(*sequenceSeed, uint64(version), *sequenceMoves)
			direct := directTwin(t, nodes, version)
			want := direct.record(t, moves)
			through := sidecarTwin(t, nodes, version)
			through.compare(t, moves, want)

			nodes.awaitOneSchema(t)
			gotData := through.stored(t, nodes)
			wantData := direct.stored(t, nodes)
			if gotData != wantData {
				t.Errorf("the sidecar stored:\n%s\nand the direct client:\n%s", gotData, wantData)
			}
		})
	}
}

// twin is one of the two clients, which has keyspaces of its own.
type twin struct {
	// prefix begins their names.
	prefix string
	driver *cqltest.Driver
	// connect restarts the sidecar, if there is one, and returns a new connection.
	connect  func() *cqltest.Client
	afterDDL func()
}

func directTwin(t *testing.T, nodes everyNode, version frame.Version) *twin {
	node := shared.cluster.Nodes[0]
	options := login(node.IP, cluster.Superuser, cluster.Superuser)
	options.Version = version
	w := &twin{
		prefix:   fmt.Sprintf("direct%d_", version),
		connect:  func() *cqltest.Client { return cqltest.Connect(t, node.Address(), options) },
		afterDDL: func() { nodes.awaitOneSchema(t) },
	}
	w.begin(t, nodes)
	return w
}

func sidecarTwin(t *testing.T, nodes everyNode, version frame.Version) *twin {
	// Round-robin changes the coordinator most often, and the default is what users have.
	flagsByTurn := [][]string{{"--policy=round-robin"}, nil}
	var started []*cqltest.Sidecar
	restart := func() *cqltest.Client {
		if len(started) > 0 {
			started[len(started)-1].Stop()
		}
		sidecar := startSidecar(t, flagsByTurn[len(started)%2]...)
		started = append(started, sidecar)
		return cqltest.Connect(t, sidecar.Address, cqltest.On(version))
	}
	w := &twin{prefix: fmt.Sprintf("through%d_", version), connect: restart, afterDDL: func() {}}
	w.begin(t, nodes)
	return w
}

func (w *twin) begin(t *testing.T, nodes everyNode) {
	w.driver = cqltest.NewDriver(w.connect())
	t.Cleanup(func() {
		nodes.awaitOneSchema(t)
		for _, keyspace := range sequenceKeyspaces {
			nodes.changeSchema(t, "DROP KEYSPACE IF EXISTS "+w.own(keyspace))
		}
	})
}

// own puts the twin's prefix in place of each $, and common does the reverse.
func (w *twin) own(text string) string { return strings.ReplaceAll(text, "$", w.prefix) }

func (w *twin) common(text string) string { return strings.ReplaceAll(text, w.prefix, "$") }

// record returns the reply to each move. The only errors that a sequence earns are Invalid, and never for DDL.
func (w *twin) record(t *testing.T, moves []move) []string {
	began := time.Now()
	var replies []string
	refused := 0
	for i, m := range moves {
		reply := w.play(m)
		replies = append(replies, reply)
		if !strings.HasPrefix(reply, "error") {
			continue
		}
		refused++
		if m.kind == moveDDL || !strings.HasPrefix(reply, cqltest.ErrorInWords(frame.Invalid)) {
			t.Fatalf("directly, move %d got %s\n%s", i, reply, movesUpTo(moves, i))
		}
	}
	t.Logf("directly: %d moves in %v, with %d refused and %d Unprepared",
		len(moves), time.Since(began).Round(time.Second), refused, w.driver.Unprepared)
	return replies
}

// compare stops at the first difference, from which others would follow.
func (w *twin) compare(t *testing.T, moves []move, want []string) {
	began := time.Now()
	for i, m := range moves {
		if got := w.play(m); got != want[i] {
			t.Fatalf("move %d got\n%s\nand directly\n%s\n%s", i, got, want[i], movesUpTo(moves, i))
		}
	}
	t.Logf("through the sidecar: %v, with %d Unprepared", time.Since(began).Round(time.Second), w.driver.Unprepared)
}

func movesUpTo(moves []move, last int) string {
	lines := []string{"The last moves:"}
	for i := max(0, last-20); i <= last; i++ {
		lines = append(lines, fmt.Sprintf("%4d %-7s %s %v", i, moves[i].kind, moves[i].text, moves[i].calls))
	}
	return strings.Join(lines, "\n")
}

// play returns the reply to a move, in words that name neither twin.
func (w *twin) play(m move) string {
	var bound []cqltest.Bound
	for _, call := range m.calls {
		statement := cqltest.Statement{Keyspace: w.own(call.Keyspace), Text: w.own(call.Text)}
		bound = append(bound, cqltest.Bound{Statement: statement, Value: call.value})
	}
	var reply string
	switch m.kind {
	case moveDDL:
		reply = w.driver.Query(w.own(m.text))
		w.afterDDL()
	case moveQuery:
		reply = w.driver.Query(w.own(m.text))
	case movePrepare:
		reply = w.driver.Prepare(bound[0].Statement)
	case moveExecute:
		reply = w.driver.Execute(bound[0])
	case moveBatch:
		reply = w.driver.Batch(bound, w.own(m.text))
	case moveRestart:
		w.driver.Reconnect(w.connect())
	}
	return w.common(reply)
}

// value fills every field that the driver knows of, so that stale metadata shows in what is stored.
func (c plannedCall) value(marker cqltest.Column) []byte {
	if marker.Name == "k" {
		return binary.BigEndian.AppendUint32(nil, uint32(c.key))
	}
	var encoded frame.Builder
	switch marker.Type {
	case cqltest.TypeInt:
		return encoded.Int(c.salt)
	case cqltest.TypeBigint, cqltest.TypeCounter:
		return encoded.Int(0).Int(c.salt)
	case cqltest.TypeText:
		return fmt.Appendf(nil, "t%03d", c.salt) // often as long as an int, so that no node refuses a mix-up
	case cqltest.TypeList:
		encoded = encoded.Int(1)
	}
	for _, part := range marker.Parts {
		encoded = encoded.Value(c.value(part))
	}
	return encoded
}

// stored reads the twin's tables, and their comments, directly.
func (w *twin) stored(t *testing.T, nodes everyNode) string {
	reader := cqltest.NewDriver(nodes[0])
	var data strings.Builder
	for _, keyspace := range sequenceKeyspaces {
		query := w.own("SELECT table_name, comment FROM system_schema.tables WHERE keyspace_name = '" + keyspace + "'")
		for _, row := range cqltest.Rows(t, nodes[0].Must(nodes[0].Query(query))) {
			table := keyspace + "." + string(row[0])
			rows := reader.Query(w.own("SELECT * FROM " + table))
			if !strings.HasPrefix(rows, "rows") {
				t.Fatalf("%s: %s", w.own(table), rows)
			}
			fmt.Fprintf(&data, "%s %q: %s\n", table, row[1], rows)
		}
	}
	return data.String()
}
