package cassandra

import (
	"context"
	"strings"
	"time"
)

// leastGrace is far longer than a copy of a write is held up. One that came after a later delete's
// tombstone had been purged would bring the deleted value back.
const leastGrace = time.Hour

// WriteRules says whether a table can take the same write twice. The zero value says that it cannot.
type WriteRules struct {
	// TakesRepeats is set if it has no counter, default TTL, CDC, trigger or view, and keeps its tombstones for long.
	TakesRepeats bool
	// Lists are its non-frozen lists, whose cells get new ids with each write.
	Lists []string
}

// WriteRules returns the rules of a table. They hold only while [Cluster.KnowsSchema] reports true.
func (t *Topology) WriteRules(keyspace, table string) WriteRules {
	return t.facts.writeRules[tableName{keyspace, table}]
}

// readWriteRules returns the rules of the tables that take repeats. Its queries stay apart from those of
// readSchema: a server may lack a column such as cdc, which must end the hedging of writes and not all routing.
func readWriteRules(ctx context.Context, conn *conn) (map[tableName]WriteRules, error) {
	var failure error
	read := func(columns, table string) []row {
		rows, _, err := conn.query(ctx, "SELECT keyspace_name, "+columns+" FROM system_schema."+table)
		if failure == nil {
			failure = err
		}
		return rows
	}
	rules := map[tableName]WriteRules{}
	for _, t := range read("table_name, flags, cdc, default_time_to_live, gc_grace_seconds", "tables") {
		if takesRepeats(t) {
			rules[t.tableName()] = WriteRules{TakesRepeats: true}
		}
	}
	for _, column := range read("table_name, column_name, type", "columns") {
		table, found := rules[column.tableName()]
		if found && strings.HasPrefix(column.text("type"), "list<") {
			table.Lists = append(table.Lists, column.text("column_name"))
			rules[column.tableName()] = table
		}
	}
	for _, trigger := range read("table_name", "triggers") {
		delete(rules, trigger.tableName())
	}
	for _, view := range read("base_table_name", "views") {
		delete(rules, tableName{keyspace: view.text("keyspace_name"), table: view.text("base_table_name")})
	}
	if failure != nil {
		return nil, failure
	}
	return rules, nil
}

func takesRepeats(table row) bool {
	hasCDC := table.text("cdc") == "\x01"
	hasTTL := table.number("default_time_to_live") != 0
	grace := time.Duration(table.number("gc_grace_seconds")) * time.Second
	return !table.hasCounter() && !hasCDC && !hasTTL && grace >= leastGrace
}
