package cassandra

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/manx-proxy/manx/internal/frame"
)

// Column is a column of a partition key.
type Column struct{ Name, Type string }

type tableName struct{ keyspace, table string }

// schema is what routing needs of the keyspaces and tables.
type schema struct {
	version   any
	keyspaces map[string]map[string]string
	keys      map[tableName][]Column
}

func (c *catalog) readSchema(ctx context.Context, version any) (schema, error) {
	s := schema{version: version, keyspaces: map[string]map[string]string{}, keys: map[tableName][]Column{}}
	keyspaces, _, err := c.query(ctx, "SELECT keyspace_name, replication FROM system_schema.keyspaces")
	if err != nil {
		return s, err
	}
	for _, k := range keyspaces {
		s.keyspaces[k.text("keyspace_name")], _ = k["replication"].(map[string]string)
	}
	columns, _, err := c.query(ctx, "SELECT keyspace_name, table_name, column_name, position, type "+
		"FROM system_schema.columns WHERE kind = 'partition_key' ALLOW FILTERING")
	slices.SortStableFunc(columns, func(a, b row) int { return cmp.Compare(a.number("position"), b.number("position")) })
	for _, column := range columns {
		name := tableName{column.text("keyspace_name"), column.text("table_name")}
		s.keys[name] = append(s.keys[name], Column{column.text("column_name"), column.text("type")})
	}
	return s, err
}

// eventsSince makes up for the events that were missed while no node was followed. It cannot tell
// which tables were altered, and so names them all.
func (s schema) eventsSince(old schema) (events []frame.SchemaChanged) {
	for name, change := range changes(old.keyspaces, s.keyspaces) {
		events = append(events, frame.SchemaChanged{Change: change, Target: "KEYSPACE", Keyspace: name})
	}
	for name, change := range changes(old.keys, s.keys) {
		events = append(events, frame.SchemaChanged{Change: change, Target: "TABLE", Keyspace: name.keyspace, Name: name.table})
	}
	return slices.DeleteFunc(events, func(e frame.SchemaChanged) bool { return slices.Contains(systemKeyspaces, e.Keyspace) })
}

func changes[Name comparable, V any](before, after map[Name]V) map[Name]string {
	changed := map[Name]string{}
	for name := range maps.Keys(before) {
		changed[name] = "DROPPED"
	}
	for name := range maps.Keys(after) {
		if changed[name] == "" {
			changed[name] = "CREATED"
		} else {
			changed[name] = "UPDATED"
		}
	}
	return changed
}
