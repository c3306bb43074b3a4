package cqltext

import "testing"

func TestStoresTheSameTwice(t *testing.T) {
	lists := []string{"l", "Big"}
	for statement, want := range map[string]bool{
		"INSERT INTO ks.t (k, v) VALUES (?, ?)":                                  true,
		`insert into "T"(k, v) values(1, (2, 'if ttl now()')) USING TIMESTAMP 5`: true,
		"UPDATE t SET s = s + {1}, m['a'] = (int)2, big = 3 WHERE k IN (1, 2)":   true,
		"DELETE FROM t WHERE k = ? AND (c, d) > (1, 2)":                          true,

		"INSERT INTO t (k, v) VALUES (?, now())":            false,
		"INSERT INTO t (k, v) VALUES (?, values (1))":       false,
		`UPDATE t SET v = ks."f" /* */ (1) WHERE k = 1`:     false,
		"DELETE FROM t WHERE k = uuid()":                    false,
		"UPDATE t SET at = 'NOW' WHERE k = 1":               false,
		"INSERT INTO t JSON ?":                              false,
		"INSERT INTO t JSON (text)?":                        false,
		"INSERT INTO t (k) VALUES (?) USING TTL ?":          false,
		"INSERT INTO t (k) VALUES (?) IF NOT EXISTS":        false,
		"INSERT INTO t (k, L) VALUES (?, ?)":                false,
		`UPDATE t SET "Big" = [1] WHERE k = 1`:              false,
		"DELETE l[0] FROM t WHERE k = 1":                    false,
		"BEGIN BATCH DELETE FROM t WHERE k = 1 APPLY BATCH": false,
		"TRUNCATE t": false,
		"":           false,
	} {
		if got := StoresTheSameTwice(statement, lists); got != want {
			t.Errorf("%s: got %v", statement, got)
		}
	}
}
