package survey

import (
	"math"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/manx-proxy/manx/placement"
)

func inUTF16(text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		out = append(out, byte(unit), byte(unit>>8))
	}
	return string(out)
}

func TestMatrixReadsAlikeHoweverItWasSaved(t *testing.T) {
	want := placement.Matrix{"east": {"São Paulo": 61.5}, "São Paulo": {"east": 1200}}
	const plain = "site,east,São Paulo\neast,,61.5\nSão Paulo,1200,\n"
	for name, content := range map[string]string{
		"plain":                plain,
		"rows in other order":  "site,east,São Paulo\nSão Paulo,1200\neast,,61.5",
		"no corner":            strings.TrimPrefix(plain, "site"),
		"BOM and CRLF":         "\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n"),
		"UTF-16 with tabs":     inUTF16(strings.ReplaceAll(plain, ",", "\t")),
		"decimal commas":       "site;east;São Paulo\neast;;61,5\nSão Paulo;1.200;\n",
		"thousands":            "site,east,São Paulo\neast,,61.5\nSão Paulo,\"1,200\",\n",
		"units and dashes":     "site,east,São Paulo\neast,-,61.5 ms\nSão Paulo,1200ms,N/A\n",
		"a title and a note":   "Round trips, in ms\n\n" + plain + "\nMeasured in May\n",
		"full-width letters":   "site,east,São Paulo\nｅａｓｔ,,61.5\nSão Paulo,1200,\n",
		"a margin":             ",site,east,São Paulo,\n,east,,61.5,\n,São Paulo,1200,,\n,,,,\n",
		"spaces, case, accent": "site, east , \"São Paulo\"\nEAST,,61.5\nSa\u0303o\u00a0Paulo,1200,\n",
	} {
		if trips, err := ParseMatrix("f", []byte(content)); err != nil || !reflect.DeepEqual(trips.Matrix, want) {
			t.Errorf("%s: got %+v, %v", name, trips, err)
		}
	}
}

func smallMatrix(t *testing.T) *Trips {
	t.Helper()
	trips, err := ParseMatrix("rtt.csv", []byte(",a,b\na,,10\nb,,\nclient,3,4\n"))
	if err != nil {
		t.Fatal(err)
	}
	return trips
}

func TestBadFileIsRefusedWithItsLineAndCause(t *testing.T) {
	matrix := func(content []byte) error { _, err := ParseMatrix("f", content); return err }
	workload := func(content []byte) error {
		_, err := ParseWorkload("f", content, smallMatrix(t), 0, func(string) {})
		return err
	}
	prices := func(content []byte) error { _, err := ParsePrices("f", content, smallMatrix(t), nil); return err }
	samples := func(content []byte) error { return smallMatrix(t).AddSamples("f", content) }
	const header = "location,operation,count"
	for _, c := range []struct {
		parse         func([]byte) error
		content, want string
	}{
		{matrix, "", "f: the file is empty"},
		{matrix, "PK\x03\x04...", "f: this is a workbook"},
		{matrix, ",a,b\na,,1\nb\xe9,2,\n", "f:3: this is not text in UTF-8"},
		{matrix, ",a,a\na,1,2\n", `f:1: the column name "a" is empty or used twice`},
		{matrix, ",a,b\na,,1\nA,,2\n", `f:3: the row name "a" is empty or used twice`},
		{matrix, ",a,b\na,,1\nb,-2,\n", `f:3: the round trip from b to a is "-2", and cannot be negative`},
		{matrix, ",a,b\na,,NaN\nb,2,\n", `f:2: the round trip from a to b is "NaN", and must be a number`},
		{matrix, ",a,b\na,,1\nb,2,3,5\n", "f:3: there are 4 cells"},
		{matrix, ";a;b\na;;1.5\nb;2,5;\n", `f:3: the round trip from b to a is "2,5", but "1.5" on line 2`},
		{matrix, ",a,b\na,,1\nb,\"2,\n", "f:3: a quotation mark is not closed"},
		{matrix, ",a,b,c\na,1,2\nb,1,3\nc,2,3\n", "f:2: the row is one cell short"},
		{matrix, "a,b\na,0,1\nb,1,0\n", "the header needs a cell for each column"},
		{matrix, ",a,b,Notes\na,,1O,x\nb,2,,\n", `f:2: the round trip from a to b is "1O"`},
		{matrix, ",a,b\na,,slow\nb,2,\n", `f:2: the round trip from a to b is "slow"`},
		{matrix, ",a,b\na,,slow\nc,2,7\n", `f:2: the round trip from a to b is "slow"`},
		{matrix, ",a,b\na,,1O\n", `f:2: the round trip from a to b is "1O"`},
		{matrix, "name,code,a,b\nEast,a,,1\nWest,b,1,\n", `f:2: the round trip from East to code is "a"`},
		{matrix, ",a,b,c,Notes\na,1,2\nb,1,0,3,x\n", "f:2: the row is one cell short"},
		{matrix, ",a,b,c,Total\na,1,2,3\nb,1,0,3,4\n", "f:2: the row is one cell short"},
		{workload, header + "\nTotal,,5\n", "f:1: only totals or notes follow the header"},
		{workload, header + "\na,write,5\nb\n", `f:3: the operation "" is unknown`},
		{workload, header + "\na,write,5\n,,5\n", `f:3: the location "" is not in rtt.csv`},
		{workload, header + "\na,write,5\ntotal east,write,5\n", `f:3: the location "total east" is not in`},
		{workload, jittered, "f:1: the times are from 1s to 59m59s apart; say with --period"},
		{workload, "location,count\na,1\n", "f:1: there is no column named operation"},
		{
			workload, header + ",intervall\na,write,1,1\n",
			`f:1: the column "intervall" is unknown; did you mean interval?`,
		},
		{workload, header + "\n", "f:1: nothing follows the header"},
		{
			workload, header + "\nclinet,write,1\n",
			`f:2: the location "clinet" is not in rtt.csv; the nearest name is "client"`,
		},
		{workload, header + "\na,read,1\n", `f:2: the operation "read" is unknown`},
		{workload, header + "\na,write,\n", `f:2: the count is ""`},
		{workload, header + "\na,write,1.500\n", "may mean 1.5 or 1500"},
		{workload, header + ",database\na,write,1,x\na,write,1,\n", "f:3: the database is blank"},
		{workload, header + ",interval\na,write,1,1\na,write,1,May\n", `f:3: the interval is "May"`},
		{prices, "location,price\na,1\na,2\n", "f:3: a has a price already"},
		{samples, "from,to,ms\na,z,1\n", `f:2: the location "z" is not in rtt.csv`},
	} {
		if err := c.parse([]byte(c.content)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: got %v, want %s", c.content, err, c.want)
		}
	}
}

func TestWorkloadAddsUpAndDecays(t *testing.T) {
	want := []Database{
		{"new", placement.Workload{"b": {placement.WeakRead: 7}}, 1},
		{"old", placement.Workload{"a": {placement.Write: 8000/8 + 40/2 + 1 + 2}}, 1.875},
	}
	const rows = "Count,Interval,note,Database,Operation,Location\n" +
		"1,<10>,,old,write,a\n\"8,000\",<7>,,old,write,a\n40,<9>,x,old,Write,A\n" +
		"2,<10>,,old,write,a\n7,<9>,,new,weak_read,b\n"
	for _, intervals := range []*strings.Replacer{
		strings.NewReplacer("<", "", ">", ""),
		strings.NewReplacer("<7>", "2026/01/30", "<9>", "2026/2/1 0:00", "<10>", "2 Feb 2026"),
		strings.NewReplacer("<7>", "2026-01-31 22:00", "<9>", "2026-02-01T00:00",
			"<10>", "2026-02-01T02:00:00+01:00"),
	} {
		var warning string
		content := []byte(intervals.Replace(rows))
		got, err := ParseWorkload("f", content, smallMatrix(t), 0, func(w string) { warning += w })
		warnsOfNote := strings.HasPrefix(warning, `f:1: the column "note" is ignored`)
		if err != nil || !reflect.DeepEqual(got, want) || !warnsOfNote {
			t.Errorf("got %v, %q, %v", got, warning, err)
		}
	}
}

const jittered = `location,operation,count,interval
a,write,8,2026-01-31 14:00:00
a,write,4,2026-01-31 14:59:59
b,write,4,2026-01-31 15:00:00
`

func TestPeriodMakesJitterHarmless(t *testing.T) {
	got, err := ParseWorkload("f", []byte(jittered), smallMatrix(t), time.Hour, nil)
	if err != nil || math.Abs(got[0].Workload["a"][placement.Write]-8) > 0.01 {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestSamplesFillOnlyTheGapsOfTheMatrix(t *testing.T) {
	trips := smallMatrix(t)
	if err := trips.AddSamples("f", []byte("to,from,ms\nb,a,50\na,b,1\na,b,5\n")); err != nil {
		t.Fatal(err)
	}
	keepsSamples := reflect.DeepEqual(trips.Samples["b"]["a"], []float64{1, 5})
	if trips.Matrix["a"]["b"] != 10 || trips.Matrix["b"]["a"] != 3 || !keepsSamples {
		t.Errorf("got %+v", trips)
	}
}
