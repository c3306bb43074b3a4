package config

import (
	"fmt"
	"strconv"
	"strings"
)

// Size is a number of bytes.
type Size int

// UnmarshalText reads a whole number with an optional unit: KiB, MiB or GiB.
func (s *Size) UnmarshalText(text []byte) error {
	number := strings.ToLower(strings.TrimSpace(string(text)))
	shift := 0
	for i, unit := range []string{"kib", "mib", "gib"} {
		if rest, found := strings.CutSuffix(number, unit); found {
			number = strings.TrimSpace(rest)
			shift = 10 * (i + 1)
		}
	}
	n, err := strconv.ParseUint(number, 10, 32)
	if err != nil {
		return fmt.Errorf("%q is no size; write a number of bytes, or one with KiB, MiB or GiB", text)
	}
	*s = Size(n << shift)
	return nil
}
