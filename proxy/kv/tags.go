package kv

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/manx-proxy/manx/keyvalue"
)

// firstTag matches the first member of a list, and the commas after it. That is an entity tag (RFC 9110, 8.8.3),
// which may have commas of its own, or a number whose quotes a shell has taken or doubled.
var firstTag = regexp.MustCompile(`^(W/)?("[^"\s]*"|"*\+?\d+"*)[ \t]*(?:,[ \t,]*|$)`)

// tags is the value of an If-Match or If-None-Match. It leaves out the tags that are no version, as none can match.
type tags struct {
	isAny        bool
	strong, weak []keyvalue.Version
}

// parseTags reports false unless the value is * or a list of at least one tag.
func parseTags(value string) (t tags, ok bool) {
	if value == "*" {
		return tags{isAny: true}, true
	}
	for rest := strings.TrimLeft(value, " \t,"); rest != ""; ok = true {
		match := firstTag.FindStringSubmatch(rest)
		if match == nil {
			return tags{}, false
		}
		rest = rest[len(match[0]):]
		isWeak := match[1] != ""
		t.add(strings.Trim(match[2], `"`), isWeak)
	}
	return t, ok
}

func (t *tags) add(tag string, isWeak bool) {
	version, err := strconv.ParseInt(tag, 10, 64)
	switch {
	case err != nil || version <= 0:
	case isWeak:
		t.weak = append(t.weak, keyvalue.Version(version))
	default:
		t.strong = append(t.strong, keyvalue.Version(version))
	}
}

func (t *tags) matchesStrongly(version keyvalue.Version) bool {
	return t.isAny || slices.Contains(t.strong, version)
}

func (t *tags) matchesWeakly(version keyvalue.Version) bool {
	return t.matchesStrongly(version) || slices.Contains(t.weak, version)
}
