package released

import (
	"context"
	"fmt"
	"io"
	"mime"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

type reply struct {
	status          int
	mediaType, body string
	header          http.Header
}

// fetch follows no redirect, and keeps no connection open.
func fetch(ctx context.Context, method, url, body string) (reply, error) {
	request, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return reply{}, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return reply{}, err
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	mediaType, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type"))
	return reply{
		status:    response.StatusCode,
		mediaType: mediaType,
		body:      string(content),
		header:    response.Header,
	}, err
}

func (d *deployment) ask(port, method, path, body string) reply {
	d.t.Helper()
	r, err := fetch(d.t.Context(), method, "http://"+d.addresses[port]+path, body)
	if err != nil {
		d.t.Fatalf("%s %s on the %s port: %v", method, path, port, err)
	}
	return r
}

// probe asks with the released report as the body, if the method takes one.
func (d *deployment) probe(port, method, path string) reply {
	d.t.Helper()
	if method == http.MethodPut || method == http.MethodPost {
		return d.ask(port, method, path, d.releasedReport)
	}
	return d.ask(port, method, path, "")
}

var (
	pathLiteral  = regexp.MustCompile(`"(?:[A-Z]+ )?(/(?:\w[\w./-]*)?)"`)
	routeSubject = regexp.MustCompile(`^route \w+ [A-Z]+ (\S+)$`)
)

// candidatePaths returns what may be a route: each path in a version's source, and each of a release.
func candidatePaths(v version, released facts) []string {
	paths := []string{ // which no one string in the source spells out
		"/v1/kv/key",
		"/v1/kv/key?consistency=weak",
		"/v1/kv/key?consistency=bounded&max_stale=1s",
		"/v1/kv/key?consistency=strong",
		"/debug/pprof/heap",
		"/debug/pprof/profile?seconds=1",
		"/debug/pprof/trace?seconds=0.01",
	}
	for _, match := range pathLiteral.FindAllStringSubmatch(v.source, -1) {
		paths = append(paths, match[1])
	}
	for subject := range released {
		if match := routeSubject.FindStringSubmatch(subject); match != nil {
			paths = append(paths, match[1])
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

// observeRoutes notes each request that succeeds. The order of the methods lets GET find what PUT has stored.
func (d *deployment) observeRoutes(port string, paths []string) {
	for _, path := range paths {
		for _, method := range []string{"PUT", "GET", "HEAD", "POST", "DELETE"} {
			if r := d.probe(port, method, path); r.status < http.StatusBadRequest {
				d.noteReply("route", fmt.Sprintf("%s %s %s", port, method, path), r)
			}
		}
	}
}

func (d *deployment) observeRefusals() {
	for _, request := range []string{
		"admin POST /status.json",
		"kv GET /v1/kv/absent",
		"kv GET /v1/kv/key?consistency=unknown",
		"kv POST /v1/kv/key",
		"optimizer GET /absent",
		"optimizer POST /v1/sync",
	} {
		words := strings.Fields(request)
		d.noteReply("refusal", request, d.ask(words[0], words[1], words[2], ""))
	}
}

func (d *deployment) noteReply(kind, request string, r reply) {
	subject := kind + " " + request
	d.seen[subject] = strings.TrimSpace(fmt.Sprint(r.status, " ", r.mediaType))
	for name := range r.header {
		if strings.HasPrefix(name, "Manx-") {
			d.seen[subject+" header "+name] = "sent"
		}
	}
	if port, isMetrics := strings.CutSuffix(request, " GET /metrics"); isMetrics {
		d.noteMetrics(port, r.body)
	}
	if r.mediaType == "application/json" {
		d.seen.addJSON(d.t, fmt.Sprint(request, " ", r.status), r.body)
	}
}
