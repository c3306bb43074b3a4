package bom

import "testing"

func TestEveryMarkGivesTheSameText(t *testing.T) {
	for name, content := range map[string]string{
		"none":      "é1",
		"UTF-8":     "\xef\xbb\xbfé1",
		"UTF-16 LE": "\xff\xfe\xe9\x001\x00",
		"UTF-16 BE": "\xfe\xff\x00\xe9\x001",
		"UTF-32 LE": "\xff\xfe\x00\x00\xe9\x00\x00\x001\x00\x00\x00",
		"UTF-32 BE": "\x00\x00\xfe\xff\x00\x00\x00\xe9\x00\x00\x001",
	} {
		if got := string(Decode([]byte(content))); got != "é1" {
			t.Errorf("%s: got %q", name, got)
		}
	}
}
