package cqltext

import (
	"strings"
	"testing"
)

func TestSummarize(t *testing.T) {
	peers := Summary{Verb: Select, Keyspace: "system", Table: "peers"}
	write := Summary{Verb: Modify, Keyspace: "app", Table: "t"}
	for text, want := range map[string]Summary{
		"SELECT * FROM system.peers":                                         peers,
		"/* a */ sElEcT * -- from x\rFrOm // y\n SYSTEM /**/ . \"peers\";":   peers,
		`SELECT "from", (text)'from x', (text)$$'$$ FROM system.peers`:       peers,
		"SELECT (int)1FROM system.peers":                                     peers,
		"SELECT (duration)1h30mFROM system.peers":                            peers,
		"SELECT (uuid)00000000-0000-0000-0000-abcdefabcdefFROM system.peers": peers,
		`SELECT * FROM "System"."a""B"`:                                      {Verb: Select, Keyspace: "System", Table: `a"B`},
		"SELECT * FROM t WHERE k IN (1, 2)":                                  {Verb: Select, Keyspace: "app", Table: "t", Spread: true},
		"INSERT INTO t (k) VALUES ('if in ''if')":                            write,
		"DELETE v FROM t WHERE k = 1":                                        write,
		"UPDATE t SET v = 1 WHERE k = 1 IF v = 0":                            {Verb: Modify, Keyspace: "app", Table: "t", Conditional: true},
		"BEGIN BATCH DELETE FROM t APPLY BATCH":                              {Verb: Modify, Keyspace: "app", Spread: true},
		`use "Mixed";`:                                                       {Verb: Use, Keyspace: "Mixed"},
		"USE Mixed":                                                          {Verb: Use, Keyspace: "mixed"},
		"DESCRIBE TABLES":                                                    {Verb: Select},
		"CREATE VIEW v AS SELECT * FROM t":                                   {},
		"USE":                                                                {},
		"/* SELECT":                                                          {},
		"":                                                                   {},
	} {
		if got := Summarize(text, "app"); got != want {
			t.Errorf("%q: got %+v, want %+v", text, got, want)
		}
	}
}

func sameTokens(a, b string) bool {
	spell := func(text string) (s string) {
		for _, t := range Tokens(text) {
			s += t.Source + " "
		}
		return s
	}
	return spell(a) == spell(b)
}

func TestSubstitute(t *testing.T) {
	for list, want := range map[string]string{
		"*":                        `"a", X AS "ip"`,
		"JSON *":                   `JSON "a", X AS "ip"`,
		`a, IP, "ip", "IP"`:        `a, X AS "ip", X AS "ip", "IP"`,
		"ip AS a, a AS ip":         "X AS a, a AS ip",
		"toJson(ip), {'k': ip}":    "toJson(X), {'k': X}",
		"count(*), writetime(ip)":  "count(*), writetime(ip)",
		"(text)'ip', (inet):ip, a": "(text)'ip', (inet):ip, a",
	} {
		const tail = " FROM t WHERE ip = ?"
		s, _ := ParseSelect("SELECT " + list + tail)
		if got := s.Substitute(map[string]string{"ip": "X"}, []string{"a", "ip"}); !sameTokens(got, "SELECT "+want+tail) {
			t.Errorf("%q became %q, want %q", list, got, want)
		}
	}
}

func TestRestrict(t *testing.T) {
	for tail, want := range map[string]string{
		"t":                                   "t WHERE R ALLOW FILTERING",
		"k.t; -- done":                        "k.t WHERE R ALLOW FILTERING;",
		"t -- all\n LIMIT ?":                  "t WHERE R LIMIT ? ALLOW FILTERING",
		"t WHERE a = 'limit' GROUP BY a":      "t WHERE a = 'limit' AND R GROUP BY a ALLOW FILTERING",
		"t WHERE a = 1 PER PARTITION LIMIT 1": "t WHERE a = 1 AND R PER PARTITION LIMIT 1 ALLOW FILTERING",
		"t WHERE a = :a ALLOW FILTERING":      "t WHERE a = :a AND R ALLOW FILTERING",
	} {
		s, _ := ParseSelect("SELECT * FROM " + tail)
		if got := s.Restrict("R", true); !sameTokens(got, "SELECT * FROM "+want) {
			t.Errorf("%q became %q, want %q", tail, got, want)
		}
	}
}

func TestQuotedTextStaysText(t *testing.T) {
	for _, s := range []string{"plain", `it's "so"`, `'; DROP KEYSPACE k; --`, `"`, "$$", strings.Repeat("'", 5)} {
		if tokens := Tokens(QuoteText(s)); len(tokens) != 1 || tokens[0].Text() != s {
			t.Errorf("the text %q became %v", s, tokens)
		}
		if tokens := Tokens(QuoteName(s)); len(tokens) != 1 || tokens[0].Name() != s {
			t.Errorf("the name %q became %v", s, tokens)
		}
	}
}
