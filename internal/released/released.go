// Package released has only tests. They fail when a flag, a metric, a route or a JSON field of a release
// is gone or changed. The folder formats does the same for what a release has stored, and api for its Go API.
//
// Each release has a folder in testdata/releases, made from its own code by
//
//	go test ./internal/released -record COMMIT
//
// Its facts.txt says what was seen of the release. The tests look at the present code in the same way, and
// must see each fact again. More facts do no harm.
package released
