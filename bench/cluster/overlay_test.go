package cluster

import "testing"

func TestOverlay(t *testing.T) {
	const base = "a: 1\nb:\n    c: 2\n    d: 3\n"
	for over, want := range map[string]string{
		"":          base,
		"e: 4":      base + "e: 4\n",
		"b: {d: 4}": "a: 1\nb:\n    c: 2\n    d: 4\n",
		"b: 4":      "a: 1\nb: 4\n",
		"a: {e: 4}": "a:\n    e: 4\nb:\n    c: 2\n    d: 3\n",
	} {
		got, err := overlay(base, over)
		if err != nil || got != want {
			t.Errorf("%q: got %q and %v, want %q", over, got, err, want)
		}
	}
	if _, err := overlay(base, "no mapping"); err == nil {
		t.Error("settings that are no mapping passed")
	}
}
