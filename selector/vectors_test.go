package selector

import (
	"fmt"
	"math"
	"os"
	"strings"
	"testing"
	"time"
)

// The plugin's tests read the same file.
func TestScoresAreThoseOfTheSharedVectors(t *testing.T) {
	vectors, err := os.ReadFile("testdata/scores.txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(vectors)) {
		var got, want float64
		switch {
		case strings.HasPrefix(line, "#"):
			continue
		case strings.HasPrefix(line, "formula"):
			var R, S, os, n, q float64
			_, err = fmt.Sscanf(line, "formula %g %g %g %g %g %g", &R, &S, &os, &n, &q, &want)
			got = Score(R, S, os, n, q)
		default:
			var response, unused, silence, outstanding int
			_, err = fmt.Sscanf(line, "replica %d %d %d %d %g", &response, &unused, &silence, &outstanding, &want)
			got = scoreInMicroseconds(response, unused, silence, outstanding)
		}
		if err != nil || math.Abs(got/want-1) > 1e-3 {
			t.Errorf("%s: got %v, %v", strings.TrimSpace(line), got, err)
		}
	}
}

func scoreInMicroseconds(response, unused, silence, outstanding int) float64 {
	const µs = time.Microsecond
	w := warmWorld(time.Duration(response) * µs)
	r := w.replicas[0]
	w.now += time.Duration(unused) * µs
	r.outstanding = outstanding
	r.quietSince = w.now - time.Duration(silence)*µs
	return w.score(r, basisFor(w.replicas, WeakRead, w.now)) / float64(µs)
}
