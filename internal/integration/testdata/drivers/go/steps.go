package main

import (
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// driver is what the suite needs of either generation of gocql.
type driver struct {
	query func(cql string, values ...any) ([]map[string]any, error)
	batch func(cql string, values []any) error
	close func()
	unset any
}

func (d driver) step(kind, cql string, spelled []string) (string, error) {
	var values []any
	for _, value := range spelled {
		values = append(values, d.value(value))
	}
	switch kind {
	case "batch":
		return "rows=0", d.batch(cql, values)
	case "burst":
		var all errgroup.Group
		var count atomic.Int64
		for range values[0].(int) {
			all.Go(func() error {
				rows, err := d.query(cql)
				count.Add(int64(len(rows)))
				return err
			})
		}
		err := all.Wait()
		return fmt.Sprint("rows=", count.Load()), err
	default:
		rows, err := d.query(cql, values...)
		return fmt.Sprint("rows=", len(rows), " ", rows), err
	}
}

func (d driver) value(spelled string) any {
	kind, text, _ := strings.Cut(spelled, ":")
	n, _ := strconv.Atoi(text)
	switch kind {
	case "null":
		return nil
	case "unset":
		return d.unset
	case "int":
		return n
	case "big":
		return strings.Repeat("x", n)
	case "list":
		return strings.Split(text, ",")
	case "fields":
		fields := map[string]any{}
		for name := range strings.SplitSeq(text, ",") {
			fields[name] = "my " + name
		}
		return fields
	default:
		return text
	}
}
