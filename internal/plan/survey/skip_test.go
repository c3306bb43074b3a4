package survey

import (
	"reflect"
	"strings"
	"testing"

	"github.com/manx-proxy/manx/placement"
)

// checkWarnings wants one warning for each prefix, in order.
func checkWarnings(t *testing.T, content string, got []string, prefixes ...string) {
	t.Helper()
	if len(got) != len(prefixes) {
		t.Errorf("%q: got the warnings %q, want %q", content, got, prefixes)
		return
	}
	for i, prefix := range prefixes {
		if !strings.HasPrefix(got[i], prefix) {
			t.Errorf("%q: got the warning %q, want %q", content, got[i], prefix)
		}
	}
}

func TestMatrixSkipsNotesAndTotalsWithAWarning(t *testing.T) {
	want := placement.Matrix{"a": {"a": 1, "b": 10}, "b": {"a": 20, "b": 2}}
	for content, warnings := range map[string][]string{
		",a,b,Remarks\na,1,10,new link\nb,20,2,slow\n": {`f:1: the column "Remarks" is skipped`},
		",a,b,Remarks\na,1,10\nb,20,2,2024\n":          {`f:1: the column "Remarks"`},
		",a,b,Remarks\na,1,10,\nb,20,2,\n":             {`f:1: the column "Remarks"`},
		",Owner,a,b\na,,1,10\nb,team 2,20,2\n":         {`f:1: the column "Owner"`},
		",a,b,Measured\na,1,10,2026-01-31\nb,20,2,-\n": {`f:1: the column "Measured"`},
		",a,b,Total\na,1,10,11\nb,20,2,22\n":           {`f:1: the column "Total"`},
		",a,b\na,1,10\nb,20,2\nSum,21,12\n":            {`f:4: the row "Sum"`},
		",a,b\na,1,10\nb,20,2\nAverage,10.5,6\n":       {`f:4: the row "Average"`},
		",a,b\na,1,10\nb,20,2\nMeasured in May\n":      {`f:4: the row "Measured in May"`},

		",a,b,Total\na,1,10,11\nb,20,2,22\nTotal,21,12,33\n": {`f:4: the row "Total"`, `f:1: the column "Total"`},
	} {
		trips, err := ParseMatrix("f", []byte(content))
		if err != nil || !reflect.DeepEqual(trips.Matrix, want) || len(trips.Targets) != 2 {
			t.Errorf("%q: got %+v, %v", content, trips, err)
			continue
		}
		checkWarnings(t, content, trips.Warnings, warnings...)
	}
}

func TestLocationMayBeCalledTotal(t *testing.T) {
	for _, matrix := range []string{
		",a,b,Total\na,,10,7\nb,10,,5\nTotal,7,5,\n",
		",a,b,Total\na,0,7,7\nb,7,0,7\nTotal,7,7,0\n",
		",a,b\na,,10\nb,10,\nTotal,7,5\n",
	} {
		trips, err := ParseMatrix("f", []byte(matrix))
		if err != nil || trips.Matrix["Total"]["a"] != 7 || trips.Warnings != nil {
			t.Fatalf("%q: got %+v, %v", matrix, trips, err)
		}
		content := []byte("location,operation,count\na,write,3\nTotal,write,3\n")
		got, err := ParseWorkload("f", content, trips, 0, func(warning string) { t.Error(warning) })
		if err != nil || got[0].Workload["Total"][placement.Write] != 3 {
			t.Errorf("%q: got %v, %v", matrix, got, err)
		}
	}
}

func TestWorkloadSkipsTotalsAndNotesWithAWarning(t *testing.T) {
	const rows = "note,database,interval,location,operation,count\n,x,1,a,write,3\nbusy,x,1,b,write,4\n"
	want := []Database{{
		Name:      "x",
		Workload:  placement.Workload{"a": {placement.Write: 3}, "b": {placement.Write: 4}},
		Intervals: 1,
	}}
	for total, label := range map[string]string{
		",,,Total,,7":            "Total",
		",x,1,TOTALS:,write,7":   "TOTALS:",
		",,,Sum,all,=SUM(F2:F3)": "Sum",
		",,,Grand Total,,7":      "Grand Total",
		",,,a Total,,3":          "a Total",
		",x,1,a,Subtotal,3":      "Subtotal",
		",Total,,,,7":            "Total",
		"Exported in May":        "Exported in May",
		"Total,,,,,7":            "Total",
	} {
		var warnings []string
		warn := func(warning string) { warnings = append(warnings, warning) }
		got, err := ParseWorkload("f", []byte(rows+total), smallMatrix(t), 0, warn)
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %v, %v", total, got, err)
		}
		checkWarnings(t, total, warnings, `f:1: the column "note"`, `f:4: the row "`+label+`" is skipped`)
	}
}

func TestListsWarnOfTheColumnsThatTheyIgnore(t *testing.T) {
	const samples = "from,,to,ms,Notes\na,x,b,5,slow\n"
	trips := smallMatrix(t)
	if err := trips.AddSamples("f", []byte(samples)); err != nil {
		t.Fatal(err)
	}
	checkWarnings(t, samples, trips.Warnings, "f:1: a column without a name", `f:1: the column "Notes"`)

	const prices = "location,price,Notes\na,1,list price\n"
	var warnings []string
	warn := func(warning string) { warnings = append(warnings, warning) }
	if _, err := ParsePrices("f", []byte(prices), trips, warn); err != nil {
		t.Fatal(err)
	}
	checkWarnings(t, prices, warnings, `f:1: the column "Notes"`)
}
