package etcd

import (
	"encoding/json"
	"net/http"
	"strings"
)

// routeHTTP serves what etcd's client port has besides gRPC, apart from its metrics and profiles.
func (s *Server) routeHTTP(gateway http.Handler) http.Handler {
	routes := http.NewServeMux()
	routes.Handle("/v3/", gateway)
	routes.HandleFunc("/v3beta/", func(w http.ResponseWriter, r *http.Request) {
		r.URL.Path = strings.Replace(r.URL.Path, "/v3beta/", "/v3/", 1)
		gateway.ServeHTTP(w, r)
	})
	routes.HandleFunc("GET /version", s.serveVersion)
	routes.HandleFunc("GET /health", s.serveHealth)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Origin") != "" { // any web page could otherwise post to a port on loopback
			http.Error(w, "manx: requests from web pages are refused", http.StatusForbidden)
			return
		}
		routes.ServeHTTP(w, r)
	})
}

func (s *Server) serveVersion(w http.ResponseWriter, r *http.Request) {
	page, err := s.config.Cluster.Version(r.Context())
	if err != nil {
		http.Error(w, "manx: "+err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(page)
}

// healthPage is etcd's.
type healthPage struct {
	Health bool   `json:"health,string"`
	Reason string `json:"reason"`
}

// serveHealth passes on the leader's page, which tells of alarms too, unless the sidecar knows of an outage.
func (s *Server) serveHealth(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8") // as etcd does
	if err := s.config.Cluster.Outage(); err != nil {
		w.WriteHeader(http.StatusServiceUnavailable)
		_ = json.NewEncoder(w).Encode(healthPage{Reason: err.Error()}) // which fails only if the client has left
		return
	}
	status, page := s.config.Cluster.HealthPage(r.URL.Query())
	if page == nil { // as when the members serve HTTP on another port
		_ = json.NewEncoder(w).Encode(healthPage{Health: true})
		return
	}
	w.WriteHeader(status)
	_, _ = w.Write(page)
}
