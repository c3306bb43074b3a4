package integration

import (
	"encoding/json"
	"fmt"
	"math"
	"testing"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

func TestScanOfTheOneTokenReturnsEveryRow(t *testing.T) {
	nodes := dialEveryNode(t)
	nodes.changeSchema(t, "CREATE TABLE app.scanned (k int PRIMARY KEY)")
	checkTokenScan(t, nodes[0], fmt.Sprint(int64(math.MinInt64)))
	through := cqltest.Connect(t, startSidecar(t).Address)
	checkTokenScan(t, through, onlyToken(t, through))
}

// onlyToken returns the token of the one node that a sidecar shows.
func onlyToken(t *testing.T, c *cqltest.Client) string {
	t.Helper()
	rows := cqltest.Rows(t, c.Must(c.Query("SELECT JSON tokens FROM system.local")))
	var local struct{ Tokens []string }
	must(t, json.Unmarshal(rows[0][0], &local))
	if len(local.Tokens) != 1 {
		t.Fatalf("the ring has the tokens %q", local.Tokens)
	}
	return local.Tokens[0]
}

// checkTokenScan fills app.scanned and reads (previous, token], as a scanner does on a ring of one token.
func checkTokenScan(t *testing.T, c *cqltest.Client, token string) {
	t.Helper()
	atQuorum := func(format string, args ...any) frame.Frame {
		text := fmt.Sprintf(format, args...)
		return c.Must(frame.New(c.Version, frame.OpQuery).LongText(text).Params(frame.Quorum).Frame())
	}
	const keys = 40
	for k := range keys {
		atQuorum("INSERT INTO app.scanned (k) VALUES (%d)", k)
	}
	rows := cqltest.Rows(t, atQuorum("SELECT k FROM app.scanned WHERE token(k) > %s AND token(k) <= %[1]s", token))
	if len(rows) != keys {
		t.Errorf("a scan of (%s, %[1]s] returns %d of %d rows", token, len(rows), keys)
	}
}
