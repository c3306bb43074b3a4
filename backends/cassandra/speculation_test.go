package cassandra

import "testing"

func TestWhichSettingsWaitLong(t *testing.T) {
	for setting, want := range map[string][2]bool{ // on stock nodes, and where the plugin ranks
		"99p":            {true, false},
		"99PERCENTILE":   {true, false},
		"MAX(99p,10ms)":  {true, false},
		"MIN(99p,500ms)": {true, false},
		"200ms":          {true, false},
		"NEVER":          {true, true},
		"NONE":           {true, true},
		advisedRetry:     {false, false},
		"10.00ms":        {false, false},
		"ALWAYS":         {false, false},
	} {
		if got := [2]bool{waitsLong(setting, false), waitsLong(setting, true)}; got != want {
			t.Errorf("%s: got %v, want %v", setting, got, want)
		}
	}
}
