package integration

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/gocql/gocql"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

// On v4 a driver would prepare again in its present keyspace, where the table is not.
func TestCommentOnATableAsksForNoSecondPrepare(t *testing.T) {
	nodes := dialEveryNode(t)
	nodes.changeSchema(t, "CREATE TABLE app.commented (k int PRIMARY KEY)")
	check := func(way string, c *cqltest.Client) {
		driver := cqltest.NewDriver(c)
		read := cqltest.Bound{
			Statement: cqltest.Statement{Keyspace: "app", Text: "SELECT k FROM commented WHERE k = ?"},
			Value:     func(cqltest.Column) []byte { return make([]byte, 4) },
		}
		driver.Query("USE app")
		want := driver.Execute(read)
		driver.Query("USE system")
		c.Must(c.Query("ALTER TABLE app.commented WITH comment = '" + way + "'"))
		for range 2 { // while the news spreads, and after
			for range 10 {
				if got := driver.Execute(read); got != want || !strings.HasPrefix(got, "rows") {
					t.Fatalf("%s: got %s, and before the comment %s", way, got, want)
				}
			}
			nodes.awaitOneSchema(t)
		}
		if driver.Unprepared > 0 {
			t.Errorf("%s: got Unprepared %d times", way, driver.Unprepared)
		}
	}
	check("directly", dialDirectly(t, shared.cluster.Nodes[0]))
	check("through the sidecar", cqltest.Connect(t, startSidecar(t, "--policy=round-robin").Address))
}

func TestAlterRightAfterCreateFindsTheTable(t *testing.T) {
	nodes := dialEveryNode(t)
	migrate := func(way string, c *cqltest.Client, tables int) {
		for i := range tables {
			name := fmt.Sprintf("app.migrated_%s%d", way, i)
			c.Must(c.Query("CREATE TABLE " + name + " (k int PRIMARY KEY)"))
			if err := c.Ask(c.Query("ALTER TABLE " + name + " ADD v text")).Err(); err != nil {
				t.Errorf("%s: %v", name, err)
			}
			// An ALTER may queue behind the arrival of the CREATE, and so pass by luck. A PREPARE never waits.
			for limit := range cluster.Size {
				text := fmt.Sprintf("SELECT v FROM %s LIMIT %d", name, limit+1)
				if err := c.Ask(frame.Prepare(c.Version, text)).Err(); err != nil {
					t.Errorf("%s: %v", text, err)
				}
			}
		}
		nodes.awaitOneSchema(t)
	}
	migrate("directly", nodes[0], 1)
	migrate("by_default", cqltest.Connect(t, startSidecar(t).Address, cqltest.On(frame.V5)), 2)
	migrate("in_turn", cqltest.Connect(t, startSidecar(t, "--policy=round-robin").Address, cqltest.On(frame.V4)), 3)
}

func TestFleetThatStartsAtOnceCreatesOneTable(t *testing.T) {
	nodes := dialEveryNode(t)
	const rounds, sidecars = 2, 6
	for round := range rounds {
		name := fmt.Sprint("fleet", round)
		var fleet sync.WaitGroup
		for i := range sidecars {
			fleet.Go(func() {
				t.Run(fmt.Sprint(name, " sidecar ", i), func(t *testing.T) {
					sidecar := startSidecar(t, "--kv-table=app."+name, "--kv-create")
					frontOf(t, sidecar).expect(204, "PUT", fmt.Sprint(i), "value")
				})
			})
		}
		fleet.Wait()
		nodes.awaitOneSchema(t)
		if folders := tableFolders(t, "app", name); len(folders) != 1 {
			t.Errorf("the table has had %d ids: %v", len(folders), folders)
		}
		rows := cqltest.NewDriver(nodes[0]).Query("SELECT value FROM app." + name)
		if strings.Count(rows, "value=") != sidecars {
			t.Errorf("%d sidecars wrote a key each, and the table has %s", sidecars, rows)
		}
	}
}

// tableFolders shows each id that any node has had for a table. The schema would show only the one that won.
func tableFolders(t *testing.T, keyspace, table string) []string {
	names := map[string]bool{}
	for _, node := range shared.cluster.Nodes[:cluster.Size] {
		folders, err := filepath.Glob(filepath.Join(node.DataDir(), keyspace, table+"-*"))
		must(t, err)
		if len(folders) == 0 {
			t.Errorf("%s lacks the table %s", node.IP, table)
		}
		for _, folder := range folders {
			names[filepath.Base(folder)] = true
		}
	}
	return slices.Sorted(maps.Keys(names))
}

func TestPagesOfANodesOwnTableComeFromOneNode(t *testing.T) {
	sessions := map[string]*gocql.Session{
		"directly":            connectOnlyTo(t, realCluster(t).Nodes[0]),
		"through the sidecar": connect(t, startSidecar(t, "--policy=round-robin")),
	}
	for way, session := range sessions {
		for _, pageSize := range []int{5, 7, 11, 13} {
			named := settingsByNode(t, session, pageSize)
			if len(named) != 1 {
				t.Errorf("%s, in pages of %d, the settings are of %d nodes: %v", way, pageSize, len(named), named)
			}
		}
	}
}

// settingsByNode returns the settings that hold a node's address, as its folders do. They lie pages apart.
func settingsByNode(t *testing.T, session *gocql.Session, pageSize int) map[string][]string {
	named := map[string][]string{}
	rows := session.Query("SELECT name, value FROM system_views.settings").PageSize(pageSize).Iter()
	var name, value string
	for rows.Scan(&name, &value) {
		for _, node := range shared.cluster.Nodes[:cluster.Size] {
			if strings.Contains(value, node.IP) && !strings.HasPrefix(name, "seed_provider") {
				named[node.IP] = append(named[node.IP], name)
			}
		}
	}
	must(t, rows.Close())
	return named
}
